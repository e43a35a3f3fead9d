"""The piece of its data that a unit's lanes can see."""

from fastkf.lanes.memory import Batch
from fastkf.sources.data.feed import Feed


class Pieces:
    """All its rows are multiplied by `scale`."""

    def __init__(self, batch: Batch, feed: Feed, scale: float) -> None:
        self._batch, self._feed, self._scale, self._begin = batch, feed, scale, -1
        self.buffer = batch.lanes(feed.data.piece_length(feed.steps), batch.size(feed.data.width))

    def supply(self, step: int) -> int:
        """As a `Program` asks."""
        length, width = self.buffer.rows, self._batch.width
        if (begin := step - step % length) != self._begin:
            for tile, rows in enumerate(self.buffer.data):
                lanes = slice(tile * width, (tile + 1) * width)
                values = self._feed.read(lanes, begin, min(begin + length, self._feed.steps))
                count, steps, _ = values.shape
                rows[:steps, :, :count] = values.transpose(1, 2, 0)
                rows[:steps, :, count:] = values[-1, ..., None]
                if self._scale != 1:
                    rows[:steps] *= self._scale
            self._begin = begin
        return begin + length
