import gzip

import pytest

from stalewatch.connectors import read_positions
from stalewatch.core.errors import StalewatchError


def read(tmp_path, text, encoding="utf-8"):
    path = tmp_path / "positions.csv"
    path.write_bytes(text.encode(encoding))
    positions = read_positions(path)
    return positions.unit, dict(zip(positions.symbols, positions.amounts, strict=True))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "symbol,weight\n000001,0.125\nNA,-0.5\n",
        "Société\r\n\r\nName;Ticker;WEIGHT;\r\nCafé;000001;0,125;\r\n;;;\r\nx; NA ;-0,5;\r\n",
        "Symbol\tWeight\r000001\t12.5%\rNA\t(50%)",
        'symbol,Weight (%)\n"000001",10\nNA,-50\n000001,2.5\n',
    ],
)
def test_spellings_of_weights(tmp_path, text, encoding):
    unit, amounts = read(tmp_path, text, encoding)
    assert (unit, amounts) == ("weight", pytest.approx({"000001": 0.125, "NA": -0.5}))


@pytest.mark.parametrize(
    "text",
    [
        'symbol,value\nA,"$1,250"\nB,"(3,000.50)"\n',
        "symbol;Market_Value\nA;1.250 €\nB;-3.000,50 €\n",
        "symbol,Side,value\nA,Long,1250\nB,SHORT,3000.5\n",
        "symbol,L/S,value\nA,L,1250\nB,S,-3000.5\n",
        "symbol,book,value\nA,long,1250\nB,short,3000.5\n",
        "#,symbol,value (USD),currency\n1,A,1250,USD\n# sold\n2,B,-3000.5,EUR\n",
        "symbol;value\nA;1 250\nB;3000.5-\n",
    ],
)
def test_spellings_of_values(tmp_path, text):
    assert read(tmp_path, text) == ("value", {"A": 1250, "B": -3000.5})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no header"),
        ("symbol,amount\nA,10\n", "another quantity, weight or value"),
        ("symbol,weight,value\nA,1,10\n", "weight and value"),
        ("symbol,weight\n", "no positions"),
        ("symbol,weight\nA,0.5\nB,\n", "line 3: the weight of 'B'"),
        ("symbol,weight\nA,nan\n", "line 2"),
        ("symbol,weight\n,0.5\n", "line 2 has no readable symbol"),
        ("symbol,weight\nA,0,5\n", "line 2 has more cells"),
        ("symbol;value\nA;1.250\n", "decimal mark or a thousands mark"),
        ("symbol;weight\nA;0,5\nB;0.5\n", "line 3"),
        ("symbol,side,value\nA,long,-10\n", "line 2: the side is 'long'"),
        ("symbol,side,value\nA,long,10\nB,SS,10\n", "line 3: the side is 'SS'"),
        ("symbol,value\nA,10\n#N/A,5\n", "line 3 has no readable symbol"),
        ("symbol,weight\nA,60\nB,40\n", r"weight \(%\)"),
        ("date,symbol,value\n2025-01-02,A,1\n2025-01-03,A,1\n", "line 2: .* states no zone"),
        ("symbol,value,ccy\nA,10,USD\nB,1500,JPY\n", "several currencies"),
        ("symbol,value\nA,$10\nB,¥1500\n", "several currencies"),
        ("symbol,value\nA,10\nTotal,10\n", "looks like a total"),
    ],
)
def test_what_is_unclear_is_refused(tmp_path, text, message):
    with pytest.raises(StalewatchError, match=message):
        read(tmp_path, text)


def test_symbols_are_spelt_as_in_files_of_bars(tmp_path):
    text = "symbol,value\nE\u0301,1\n\x1b[2J,2\n"
    assert read(tmp_path, text) == ("value", {"\u00c9": 1, "\\x1b[2J": 2})


def test_missing_file(tmp_path):
    with pytest.raises(StalewatchError, match=r"nothing\.csv: No such file"):
        read_positions(tmp_path / "nothing.csv")


def test_a_quoted_note_may_look_like_a_row(tmp_path):
    text = 'symbol,value,note\nA,10,"sold\nB,20,in May"\nC,30\n'
    assert read(tmp_path, text) == ("value", {"A": 10, "C": 30})


def test_a_compressed_file_is_read_up_to_the_size_limit(tmp_path):
    path = tmp_path / "positions.csv.gz"
    path.write_bytes(gzip.compress(b"symbol,value\nA,10\n"))
    assert list(read_positions(path).symbols) == ["A"]
    path.write_bytes(gzip.compress(b"symbol,value\nA,10\n" + b"\n" * (40 << 20)))
    with pytest.raises(StalewatchError, match="unpacks to over 200 times"):
        read_positions(path)
