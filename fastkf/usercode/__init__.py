"""All that loads, fingerprints, checks or steps a user's class or function. Start at `code`.

`loading` finds it, and a `function` is one that draws plants or data. There is one `walk` over all
that it reaches. Results know it by the `meaning` that this finds, and `outside` watches with it
that trials share nothing. A class is tried in a `rehearsal`, and by `weighing` if outputs are
thinned, before `stepping` runs it. `pickling` and `bytecode` take it to other processes.
"""
