"""Tables among an instrument's settings. The layouts are the makers', and the values are ours."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from torchamp._files import FileError, parsing, read_array

M = 40
V, U = np.random.default_rng(0).normal(size=(2, M)).round(3)
T = np.arange(-10, M - 10) * 1e-6
UNEVEN = np.cumsum(abs(U) ** 5 + 1e-3)


@pytest.fixture
def read(tmp_path):
    def read(text, length=M, **hints):
        (path := tmp_path / "y.csv").write_text(text, encoding="utf-8")
        return read_array(path, length=length, **hints).T.squeeze()

    return read


def rows(form, beside=(), times=T):
    """M lines of `form`, in which `s` is one of the settings `beside` the table, or two cells."""
    settings = [*beside, *[","] * M]
    values = enumerate(zip(times, V, U, settings, strict=False))
    return "".join(form.format(k=k, t=t, v=v, u=u, s=s) + "\n" for k, (t, v, u, s) in values)


SETTINGS = ["Record Length,4.0e+01", "Sample Interval,1e-06", ",", "Source,CH1", "Note,"]
ONE_CHANNEL = {
    "settings behind the units": "X,CH1,Start,Increment,\nSequence,Volt,-3e-3,5e-6,\n"
    + rows("{k},{v:e},"),
    "a channel's number as its name": "x-axis,1\nsecond,Volt\n" + rows("{t:+E},{v:+E}"),
    "settings of the table's width": "Model,M5\nInterval,1e-06\n,\nLabel,\nTIME,CH1\n"
    + rows("{t:e},{v}"),
    "settings and no heading": "Rate,1000\nPoints,40\n" + rows("{t:e},{v}"),
    "settings above one column": "Rate,1000\nVolts\n" + rows("{v}"),
    "settings above clock times": "Rate,1000\nTime,V\n" + rows("12:00:{k:02},{v}"),
    "ragged settings": "SCOPE,123,Waveform\nSegments,1,Size,40\n#1,1-Jan-2020 10:00:00,0\n"
    "Time,Ampl\n" + rows("{t},{v}"),
    "settings on the left": rows("{s},,{t:.9f},  {v},", SETTINGS),
    "settings with units on the left": f'"Length",40,"Points",-1.1e-5,{V[0]}\n'
    + rows(",,,{t},{v}", times=T - 1e-6).partition("\n")[2],
    "settings beside the heading": "Length,Analog:40,,Source,CH1\nInterval,1e-6,,Second,Volt\n"
    + rows("{s},,{t},{v}", SETTINGS),
    "settings on the right": "Time,V,,Rate,1000\n" + rows("{t},{v},,{s}", SETTINGS),
    "a date and a time": "Date Time V\n" + rows("2020-01-02 12:00:{k:02} {v}"),
    "a count and a German date": "Nr;Datum;U\n"
    + rows("{k};02.01.2020;{v}").replace(".", ",").replace("02,01,", "02.01."),
    "remarks after semicolons": "; Channels (1/8): 0\n; Samplerate: 1 MHz\n" + rows("{v}"),
    "uneven times over units": "Time,A\n(s),(V)\n" + rows("{t},{v}", times=UNEVEN),
    "a footer": ">>>Begin<<<\n" + rows("{t}\t{v}") + ">>>End of the data<<<\n",
    "a time that rounding has made coarse": "x-axis,1\nsecond,Volt\n"
    + rows("{t:.5f},{v}", times=T * 0.4),
    "timing behind the name": "CH1(V),t0 = -6e-04s, tInc = 1e-09s,\n" + rows("{v:+.6E},,"),
    "timing behind two names": "Time(s),CH1(V),Rate: 1e6,\n" + rows("{t},{v},"),
    "remarks in every row": "time,V,state\n" + rows("{t},{v},all is well"),
    "numbers among titled remarks": "V;Comment\n0;\n".replace("0;", f"{V[0]};5")
    + rows("{v};gain 2").partition("\n")[2],
    "uneven frequencies": "Freq(Hz),S21\n" + rows("{t},{v}", times=UNEVEN),
    "uneven times under a comment": "# time A\n" + rows("{t} {v}", times=UNEVEN),
}
TWO_CHANNELS = {
    "a margin under the names": '"Size",40,40\n"Unit","V","V"\n"Date","1/2/20","1/2/20"\n'
    + rows(" ,{v},{u}"),
    "two tables side by side": rows("{s},,{t},{v},,{s},,{t},{u}", SETTINGS),
    "a gap between channels": "Units,V,,Units,V\nTIME,CH1,,TIME,CH2\n" + rows("{t},{v},,{t},{u}"),
    "a remark in one row": rows("{v},{u}").replace("\n", ",clipped\n", 1),
    "a few remarks": "a,b,state\n" + rows("{v},{u},").replace(",\n", ',"hot, too"\n', 3),
    "no remarks under their title": "a\tb\tNotes\n" + rows("{v}\t{u}\t"),
    "remarks after spaces": rows("{v} {u} seems fine"),
    "names like settings": "time,T=300K,ai:1\n" + rows("{t},{v},{u}", times=UNEVEN),
    "numbered channels": "Time(s), 0, 3\n" + rows("{t},{v},{u}"),
    "units over dates": "date,a,b\n-,-,-\n" + rows("2020-01-{k},{v},{u}"),
    "a setting named ID": "ID,1234\n" + rows("{v},{u}"),
    "a setting named Time": "Time,12:00:00\nCH1,CH2\n" + rows("{v},{u}"),
}


@pytest.mark.parametrize("name", ONE_CHANNEL | TWO_CHANNELS)
@pytest.mark.parametrize("block", [50, 5000])
def test_the_table_is_found(read, monkeypatch, name, block):
    monkeypatch.setattr(parsing, "_BLOCK", block)
    expected = V if name in ONE_CHANNEL else [V, U]
    assert_array_equal(read((ONE_CHANNEL | TWO_CHANNELS)[name]), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (rows("{v},{u},{v}") + rows("{v},,{u}"), "Line 1 has 3 cells where others have 2"),
        (rows("12:00,{u},{v}") + rows("12:01,,{u}"), "Line 1 has 3 cells where others have 2"),
        (rows("{v},{u},{v}") + "a,b\n" + rows("{v},{u}"), "Line 1 has 3 cells"),
        ("a,b,c,Note\nOVER,1,2,hot\n" + rows("{v},{u},{v},"), "Line 2, column 1: 'OVER'"),
        (rows("{v},{u}V"), "Line 1, column 2"),
        (rows("{v},{u}") + rows("OVER,{u}"), "Line 41, column 1: 'OVER'"),
        (rows("TRUE,{u}") + "TRUEE,1", "Line 41, column 1"),
        ("1,2,or,3\n" + rows("{v},{u}"), "Line 1 has 4 cells"),
        ("t,Q,I\n" + rows("{t},{u},"), "'I' has no values"),
        ("1;2\nsep=;\n" + rows("{v};{u}"), "Line 2, column 1"),
        (rows("{t},high"), "last column holds words"),
        ("t,a,b\n" + rows("{t},,{u}"), "'a' has no values"),
        (rows("s{k},{v}") + '"open,1\nshut",2\n' + rows("s{k},{v}"), "Line 41 has 1 cell"),
        (rows("({v}+1j)") + "(1)\n" + rows("({v}+1j)"), r"Line 41, column 1: '\(1\)'"),
        ("Zeit;A\n" + rows("{t};{v}", times=UNEVEN), "first column rises all the way"),
        (rows("{t:.5f},{v}", times=T * 0.6), "first column rises all the way"),
    ],
    ids=range(16),
)
def test_data_are_not_taken_for_settings(read, text, message):
    with pytest.raises(FileError, match=message):
        read(text)


@pytest.mark.parametrize(
    "heading", ["x-axis,1,2\nsecond,Volt,Volt", "Time,CH1,CH2", "t,a (mV),b [V]"]
)
def test_a_channel_that_is_a_ramp_stays_data(read, heading):
    text = "".join(f"{t},{k / 4},{-k / 2}\n" for k, t in enumerate(T))
    assert_array_equal(read(f"{heading}\n{text}"), np.outer([0.25, -0.5], range(M)))


def test_text_is_read_under_any_extension(tmp_path, caplog):
    (path := tmp_path / "run.lvm").write_text("X_Value\tA\n" + rows("{t}\t{v}") + "END")
    with caplog.at_level("INFO"):
        assert_array_equal(read_array(path, length=M)[:, 0], V)
    assert "line 42 as a footer" in caplog.text
    path.write_bytes(V.tobytes() + bytes(8))
    with pytest.raises(FileError, match=r"not text.*\.npy"):
        read_array(path)


@pytest.mark.parametrize("error", ["#NV", "#WERT!", "#N/D", "#¡VALOR!", "#Н/Д", "#####"])
@pytest.mark.parametrize("place", [0, 1, 2])
def test_a_spreadsheets_error_in_any_language_is_no_comment(read, error, place):
    lines = ["1;-1;1;1"] * 2
    lines.insert(place, f"{error};-1;1;1")
    with pytest.raises(FileError, match=f"Line {place + 1}, column 1"):
        read("\n".join(lines), length=4)
    for comment in f"# {lines[place]}", "#1;-1;1;1", "#CH1;CH2;CH3;CH4":
        lines[place] = comment
        assert read("\n".join(lines), length=4).shape == (4, 2)


@pytest.mark.parametrize("heading", ["Q,I\nV,V", "# Q,I", "im,re\n# in volts", "Q,I\n\n[-],[-]"])
def test_q_before_i_in_any_heading(read, heading):
    assert_array_equal(read(f"{heading}\n" + rows("{u},{v}")), [V, U])


def test_i_and_q_are_gathered_only_where_pairs_are_wanted(read):
    text = "I1,I2,Q2,Q1\n" + rows("{v},1,2,{u}")
    assert_array_equal(read(text, pairs=True)[:, 0], [V[0], U[0], 1, 2])
    assert_array_equal(read(text)[:, 0], [V[0], 1, 2, U[0]])
    lines = (",".join([name, *map(str, values)]) for name, values in (("q", U), ("i", V)))
    assert_array_equal(read("\n".join(lines), pairs=True).T, [V, U])


def test_a_lone_i_is_a_number_only_among_complex_ones(read):
    assert read("i,1\n-1,-i\n1+i,1", None).T.tolist() == [[1j, 1], [-1, -1j], [1 + 1j, 1]]
    assert read("i,j\n5,1\n-1,3", None).T.tolist() == [[5, 1], [-1, 3]]
    assert read("i,z\n5,1j\n-1,3", None).T.tolist() == [[5, 1j], [-1, 3]]
    assert np.isnan(read("(1+1j)\n(nan+0j)\n(nan+nanj)", None, finite=False)[1:]).all()


@pytest.mark.parametrize("line", ["0", "10", "0,1", "s,-1", "0,5;1", "TRUE"])
def test_text_takes_a_small_multiple_of_its_size(tmp_path, monkeypatch, line):
    monkeypatch.setattr(parsing, "_BLOCK", 2000)
    (path := tmp_path / "y.csv").write_text(f"{line}\n" * 20_000)
    tracemalloc.start()
    count = len(read_array(path, length=20_000, integers=True))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert count == 20_000
    assert peak < 12 * path.stat().st_size


@pytest.mark.parametrize("form", ["{t},{v},", "s{k} {v}", ',,"{v}"', "{k};0,5;TRUE", "{v}-2i"])
def test_numpy_reads_the_body(read, monkeypatch, form):
    monkeypatch.delattr(parsing, "_parse_row")
    assert read(f"Title\n{rows(form)}# the end\n").shape[-1] == M


@pytest.mark.parametrize("heading", ["CH1,CH2", "y1,y2", "a (V),b"])
def test_a_first_column_that_only_rises_is_data_if_its_heading_says_so(read, heading):
    found = read(f"{heading}\n" + rows("{t},{v}", times=UNEVEN))
    assert np.array_equal(found, [UNEVEN, V])
