"""UTF-8 with a few stray bytes is UTF-8, and text in a Windows code page is not."""

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import dclust
from tests.io.tables.tables import contents, saved

pytestmark = pytest.mark.filterwarnings("ignore::dclust.DclustWarning")
WORDS = ["Café", "Łódź", "Москва", "北京", "it\N{RIGHT SINGLE QUOTATION MARK}s", "£5 off", "Αθήνα", "ok 🙂"]
STRAYS = [b"\xa0x", b"\xe9t\xe9", b"\x93x\x94", b"\xc3", b"\xe2\x80", b"\xff\xfe\xfd", b"\x81"]


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    word=st.sampled_from(WORDS),
    stray=st.sampled_from(STRAYS),
    places=st.lists(st.integers(0, 12), min_size=1, max_size=3),
    mark=st.sampled_from([b"", b"\xef\xbb\xbf"]),
)
def test_stray_bytes_leave_the_other_letters_alone(tmp_path, word, stray, places, mark):
    lines = [f"{(word, 'plain')[row % 2]},{row % 5}\n".encode() for row in range(12)]
    for at in places:
        lines.insert(at, b"odd" + stray + b",1\n")
    data = dclust.open(saved(tmp_path, mark + b"kind,n\n" + b"".join(lines)))
    assert contents(data)["kind"].count(word) == 6
    assert "UTF-8 with stray bytes" in data.notices[0]


@pytest.mark.parametrize("stray_first", [True, False])
def test_stray_bytes_far_from_the_other_letters(tmp_path, stray_first):
    ends = [b"\xcf\xf0\xe8,1\n", ("Café,2\n" + "Москва" + ",3\n").encode()][:: 1 if stray_first else -1]
    with dclust.settings(memory="1MiB"):
        data = dclust.open(saved(tmp_path, b"kind,n\n" + (b"plain,4\n" * 30_000).join(ends)))
    assert {"Café", "Москва"} < set(data.categories["kind"])


@pytest.mark.parametrize(
    ("encoding", "words"),
    [
        ("cp1252", ["Café", "Größe", "naïve"]),
        ("cp1251", ["Москва", "Пётр", "Орёл", "Ростов-на-Дону"]),
        ("gbk", ["女", "北京市", "上海市", "重庆市"]),  # the first is valid UTF-8 by chance
        ("cp950", ["臺北市", "高雄市", "新竹縣", "女性"]),
        ("cp1253", ["Αθήνα", "Θεσσαλονίκη", "Πάτρα"]),
    ],
)
def test_code_pages_are_not_taken_for_utf8(tmp_path, encoding, words):
    text = "kind,n\n" + "".join(f"{word},{len(word) + row}\n" for row in range(3) for word in words)
    data = dclust.open(saved(tmp_path, text.encode(encoding)))
    assert contents(data)["kind"] == words * 3
    assert "it is not UTF-8" in data.notices[0]


def test_a_real_file_with_stray_bytes(shared, command, tmp_path):
    command("fit", shared / "public" / "business" / "wholesale.csv", "-k", 2, "--no-report", "--out", "run")
    command("export", "run", "--out", "rows.csv")
    assert "(Hotel/Restaurant/Café)" in (tmp_path / "rows.csv").read_text(encoding="utf-8")
