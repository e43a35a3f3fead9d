"""Parts and the result file: the only writer of the result format. Start at `writer`.

The `store` says what it holds, each piece of work with its `origin`, and `redo` which of that is
discarded. Finished trials and snapshots go into `parts`. `rebuild` copies those and the last
`result` into a `draft`, which has the layout of the datasets, and swaps it in.
"""
