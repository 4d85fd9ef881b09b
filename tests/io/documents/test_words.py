import unicodedata

import numpy as np
import pyarrow as pa
import pytest

from dclust.io.documents.stop_words import are_stop_words
from dclust.io.documents.words import lack_spaces, words_in


def split(*documents):
    found = words_in(pa.array(documents, pa.string()))
    words = found.distinct.take(found.codes).to_pylist()
    return [words[start:stop] for start, stop in zip(found.starts, found.starts[1:], strict=False)]


@pytest.mark.parametrize(
    ("document", "expected"),
    [
        ("My top-up isn\u2019t there, a 404?", "my top up isn't there 404"),
        ("हिन्दी भाषा की किताबें।", "हिन्दी भाषा की किताबें"),
        ("தமிழ் மொழி", "தமிழ் மொழி"),
        ("STRASSE Straße ﬁn \uff21\uff22", "strasse strasse fin ab"),
        (unicodedata.normalize("NFD", "Café Việt 한국어"), "café việt 한국어"),
        ("ΛΌΓΟΣ λόγος ДОМ İzmir", "λόγος λόγος дом izmir"),
        ("l'homme co\u00adop\u00a0x_y \u2764\ufe0f", "homme coop x_y"),
        ("كِتَاب، كتــاب", "كِتَاب كتاب"),
        ("ภาษา\u200bไทย 猫 は", "ภาษา ไทย 猫 は"),
        ("x" * 41 + " ?! \t\n", ""),
    ],
)
def test_words(document, expected):
    assert split("", document, " ") == [[], expected.split(), []]


def test_counts_equal_brute_force():
    rng = np.random.default_rng(0)
    pieces = ["ab", "cd", "Ab,", "ab-cd", "?", "", "é", "\n"]
    documents = [" ".join(rng.choice(pieces, rng.integers(8))) for _ in range(100)]
    terms = ["é", "absent", "ab"]
    expected = [[document.lower().count(term) for term in terms] for document in documents]
    assert words_in(pa.array(documents)).counts(pa.array(terms)).toarray().tolist() == expected


def test_scripts_without_spaces_are_told_from_segmented_ones():
    documents = [
        "我的银行卡还没有收到怎么办",
        "ฉันยังไม่ได้รับบัตรธนาคารของฉันเลย",
        "我 的 银行卡",
        "ฉัน ยัง ไม่",
        "plain",
    ]
    assert lack_spaces(pa.array(documents)).tolist() == [True, True, False, False, False]


def test_a_list_of_stop_words_counts_only_in_its_language():
    def stop_words(text):
        words = words_in(pa.array([f"{text} others"])).distinct
        frequencies = np.append(np.ones(len(words) - 1, int), 100)
        return set(words.filter(are_stop_words(words, frequencies)).to_pylist())

    english, german = "the of and with is to in this", "der und mit ist nicht ein das von"
    assert stop_words(f"{english} war die hat") == set(english.split())
    assert stop_words(f"{german} war die hat Krieg") == {*german.split(), "war", "die", "hat"}
