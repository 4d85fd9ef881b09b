"""Small corpora whose topics are known."""

import numpy as np
import pandas as pd

TOPICS = [
    ["goal", "striker", "referee", "penalty", "stadium", "league"],
    ["flour", "oven", "butter", "dough", "sugar", "recipe"],
    ["router", "modem", "signal", "cable", "password", "firewall"],
]
FILLERS = ["the", "of", "and", "with", "my", "is", "to", "in", "this", "was", "for", "not"]


def corpus(n_rows=240, seed=0, topics=TOPICS, fillers=FILLERS):
    """A frame of `id`, `text` and `topic`. Each document has four words of its topic among six fillers."""
    rng = np.random.default_rng(seed)
    labels = rng.integers(len(topics), size=n_rows)
    words = ([*rng.choice(topics[label], 4), *rng.choice(fillers, 6)] for label in labels)
    texts = [" ".join(rng.permutation(own)) for own in words]
    return pd.DataFrame({"id": [f"D{row}" for row in range(n_rows)], "text": texts, "topic": labels})
