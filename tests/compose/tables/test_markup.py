import gzip

import pytest

from loopwright.compose import DataError
from loopwright.compose.tables import markup

XML = '<?xml version="1.0" encoding="{}"?>\n<!-- Süd -->\n<a id="{}"/>'


@pytest.mark.parametrize(
    ("content", "line", "name"),
    [
        (XML.format("UTF-8", "é").encode("utf-16"), 3, "é"),
        (XML.format("UTF-16", "é").encode(), 3, "é"),
        (XML.format("GBK", "北").encode("gbk"), 3, "北"),
        (XML.format("UTF-8", "x").encode("cp1252"), 3, "x"),
        (("\n" + XML.format("UTF-8", "x")).encode(), 4, "x"),
        (gzip.compress(XML.format("UTF-8", "x").encode(), mtime=0), 3, "x"),
    ],
    ids=["utf-16", "stale declaration", "gbk", "code page", "empty line", "gzip"],
)
def test_xml_as_people_save_it(tmp_path, content, line, name):
    path = tmp_path / "data"
    path.write_bytes(content)
    assert markup.is_markup(path)
    assert list(markup.elements(path)) == [(path, line, "a", {"id": name})]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (XML.format("ANSI", "x").encode(), "unknown encoding"),
        (b"<a>\n<b id=1/></a>", "line 2.*not valid XML"),
        (gzip.compress(b"<a/>")[:-9], "cut short"),
        (b"<a><!--" + b"x" * 2 * markup.MAX_TAG, "tag or comment of over"),
    ],
    ids=["encoding", "syntax", "gzip", "limit"],
)
def test_faults(tmp_path, content, message):
    (tmp_path / "data.xml").write_bytes(content)
    with pytest.raises(DataError, match=f"data.xml.*{message}"):
        list(markup.elements(tmp_path / "data.xml"))
