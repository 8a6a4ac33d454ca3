import os

import pytest

from torchseq.data.text import EncodingGuessWarning, read_text

WESTERN = "a1 le café est très chaud\na2 über die Straße\n"
RUSSIAN = "a1 сегодня хорошая погода и мы идём гулять\na2 завтра будет дождь\n"
POLISH = "a1 zażółć gęślą jaźń\na2 właśnie są już gotowe śniadania\n"
JAPANESE = "a1 今日は いい 天気 ですね\na2 明日は 雨が 降る でしょう\n"


@pytest.fixture
def saved(tmp_path):
    def save(data):
        (tmp_path / "a.txt").write_bytes(data)
        return tmp_path / "a.txt"

    return save


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "form",
    ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be"],
)
def test_unicode_in_any_form_whatever_code_page_is_named(form, end, saved):
    text = WESTERN + RUSSIAN + JAPANESE
    assert read_text(saved(text.replace("\n", end).encode(form)), "cp1250") == text


def test_accents_are_composed_and_marks_within_are_dropped(saved):
    assert read_text(saved("cafe\u0301\n\ufeffb\u200b\x1a".encode())) == "café\nb"


@pytest.mark.parametrize(
    ("text", "page"),
    [(WESTERN, "cp1252"), (RUSSIAN, "cp1251"), (POLISH, "cp1250"), (JAPANESE, "cp932")],
)
def test_code_pages_are_named_known_by_their_words_or_guessed(text, page, saved):
    path = saved(text.encode(page))
    assert read_text(path, page) == read_text(path, knows=text.split().__contains__) == text
    with pytest.warns(EncodingGuessWarning, match=f"a.txt is not Unicode.* {page}"):
        assert read_text(path) == text


@pytest.mark.parametrize(
    ("data", "encoding", "message"),
    [
        (b"a\nb\n\xff", "ascii", "Line 3 of .*a.txt .*not ascii"),
        (b"RIFF\x01\x02\x03\x04", None, "not a text file"),
        (b"one zero \0 in plain text", None, "not a text file"),
        (b"a", "klingon", "no text encoding named 'klingon'"),
        (b"a", "hex", "no text encoding named 'hex'"),
    ],
)
def test_errors(data, encoding, message, saved):
    with pytest.raises(ValueError, match=message):
        read_text(saved(data), encoding)


def test_a_huge_file_is_refused_unread(saved):
    os.truncate(path := saved(b""), 2**30 + 1)
    with pytest.raises(ValueError, match="limit for text is 1 GiB"):
        read_text(path)


@pytest.mark.parametrize("form", ["utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_unmarked_latin_text(form, saved):
    assert read_text(saved("year,count\n".encode(form))) == "year,count\n"
