"""Text files in Unicode and in code pages."""

import pytest

from prefect_uq.errors import InputError
from prefect_uq.files.text import WESTERN, check_encoding, encoding_of, read_text

WESTERN_HEADERS = [
    "Größe;Höhe;Maß",
    "épaisseur,température (°C),coût €",
    "pressão,deformação,à",
    "año,¿qué?,tamaño",
    "h [W/m²K],d [µm],V [m³],± 5 ‰",
    "jäähdytys,päästö,Å",
    "“best” – run\u2019s ½",
]
OTHER_HEADERS = [
    ("толщина,нагрузка,y", "cp1251"),
    ("t (мм),y", "cp1251"),
    ("толщина,нагрузка,y", "koi8-r"),
    ("толщина,нагрузка,y", "cp866"),
    ("板厚,荷重,y", "shift_jis"),
    ("温度,圧力,y", "euc_jp"),
    ("厚度,载荷,y", "gbk"),
    ("厚度,載荷,y", "big5"),
    ("두께,하중,y", "cp949"),
    ("πάχος,φορτίο,y", "cp1253"),
    ("grubość,obciążenie,siła", "cp1250"),
    ("Länge,Höhe,y", "cp850"),
    ("עובי,עומס,y", "cp1255"),
]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "runs.csv"


@pytest.mark.parametrize("header", WESTERN_HEADERS)
def test_western_text_is_assumed_to_be_windows_1252(path, header):
    path.write_bytes(header.encode("cp1252"))
    assert encoding_of(path.read_bytes()) == WESTERN
    assert read_text(path) == header


@pytest.mark.parametrize(("header", "encoding"), OTHER_HEADERS)
def test_another_code_page_is_refused_until_it_is_named(path, header, encoding):
    path.write_bytes(f"{header}\r\n1,2,3".encode(encoding))
    with pytest.raises(InputError, match="--encoding"):
        read_text(path)
    assert read_text(path, encoding=encoding) == f"{header}\n1,2,3"
    assert read_text(path, lenient=True).endswith("\n1,2,3")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_unicode_is_recognised(path, encoding):
    path.write_bytes("depth,load,板厚\n1,2,3".encode(encoding))
    assert read_text(path) == "depth,load,板厚\n1,2,3"


def test_a_byte_order_mark_overrules_a_named_encoding(path):
    path.write_bytes("толщина".encode("utf-8-sig"))
    assert read_text(path, encoding="cp1251") == "толщина"


def test_a_wrong_encoding_is_reported_by_line(path):
    path.write_bytes("a\nb\né".encode("cp1252"))
    with pytest.raises(InputError, match="line 3: is not utf-8 text"):
        read_text(path, encoding="utf-8")


@pytest.mark.parametrize("name", ["cyrilic", "base64", ""])
def test_an_unknown_encoding_is_refused_with_examples(name):
    with pytest.raises(InputError, match=r"there is no encoding .* cp1251"):
        check_encoding(name)
