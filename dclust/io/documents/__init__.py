"""A column of documents becomes sparse rows of TF-IDF weights here.

`open.open_documents` is the way in. `storage` makes the column readable by any worker, `words` splits
documents into words, `counting` finds the vocabulary in one or two passes, and `rows` weighs the words of any
range of documents whenever a pass asks for them. `stop_words` tells which words say nothing of a topic.
"""
