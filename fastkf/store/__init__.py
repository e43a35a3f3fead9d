"""Parts and the result file: the only writer of the result format. Start at `writer`.

It first judges what the `store` holds (`takeover`, `redo`), by the `origin` of each piece of work.
Records and snapshots then go into `parts`. `rebuild` copies those and the last `result` into a
`draft`, which has the layout of the datasets, and swaps it in.
"""
