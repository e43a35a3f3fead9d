"""The report. Start at `write`.

It has the summary made into a `page` and its `exports`, and hands the files to `folder`.
"""
