import io
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import pywt
from click.testing import CliRunner
from numpy.testing import assert_allclose
from scipy import stats

from dbn_engine import DBNError, FileError
from virmalab.cli.features import features
from virmalab.cli.refusals import Commands
from virmalab.features.vibration import vibration_features
from virmalab.records.text_table import open_table

pytestmark = pytest.mark.filterwarnings("error")

RATE = 25_600
PUBLISHED = ["rms_h", "rms_v", "kurtosis_h", "kurtosis_v", "peak_h", "peak_v"]
SAMPLES = np.random.default_rng(0).normal(size=(16, 2)).round(3)


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(*arguments, status=0):
    group = Commands(commands=[features])
    result = CliRunner().invoke(group, ["features", *map(str, arguments)], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output


def sine(hertz, samples=2560):
    return np.sin(2 * np.pi * hertz * np.arange(samples) / RATE)


def noise(*shape):
    return np.random.default_rng(1).gamma(2, size=shape)


def rows(form="{},{}", samples=SAMPLES):
    return "".join(form.format(*sample) + "\n" for sample in samples)


def write(path, text=None, encoding="utf-8"):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_bytes((rows() if text is None else text).encode(encoding))


def energies(table):
    return table.filter(like="energy").to_numpy()


def test_statistics_of_a_sinusoid():
    row = vibration_features(3 * sine(100)[None] - 1).iloc[0]
    found = row[["rms_1", "mean_1", "peak_1", "crest_1", "skewness_1", "kurtosis_1"]].astype(float)
    assert_allclose(found, [5.5**0.5, -1, 4, 4 / 5.5**0.5, 0, 1.5], atol=1e-12)


@pytest.mark.parametrize("size", [1, 1e-170, 1e30])
def test_shape_statistics_do_not_depend_on_the_size_of_the_signal(size):
    signals = noise(3, 500)
    table = vibration_features(signals * size)
    assert_allclose(table["skewness_1"], stats.skew(signals, axis=1))
    assert_allclose(table["kurtosis_1"], stats.kurtosis(signals, axis=1, fisher=False))
    assert_allclose(table["rms_1"], size * np.linalg.norm(signals, axis=1) / 500**0.5)


def test_a_flat_signal_leaves_its_ratios_empty():
    table = vibration_features(np.repeat([[0], [0.1]], 300, axis=1), rate=100, defects={"a": 5})
    assert_allclose(table[["rms_1", "crest_1", "a_1x_1"]], [[0, np.nan, 0], [0.1, 1, 0]], atol=1e-15)
    assert table[["skewness_1", "kurtosis_1"]].isna().all(axis=None)


def test_the_extremes_of_whole_numbers_do_not_overflow():
    table = vibration_features(np.full((1, 16), -32768, np.int16), scale=0.001)
    assert_allclose(table[["rms_1", "peak_1"]], 32.768)


@pytest.mark.parametrize(("wavelet", "samples"), [("db4", 2560), ("sym8", 1001), ("coif2", 777), ("haar", 17)])
def test_energies_add_up_to_the_mean_square(wavelet, samples):
    signals = noise(3, samples)
    found = energies(vibration_features(signals, wavelet=wavelet))
    assert found.shape == (3, 16)
    assert_allclose(found.sum(axis=1), np.mean(signals**2, axis=1), rtol=1e-10)


def test_a_tone_falls_in_its_own_band():
    tones = np.array([sine(800 * band + 400) for band in range(16)])
    assert energies(vibration_features(tones, wavelet="db20")).argmax(axis=1).tolist() == list(range(16))


def test_energies_equal_those_of_the_packet_tree():
    signal = noise(512)
    nodes = pywt.WaveletPacket(signal, "db4", "periodization").get_level(5, "freq")
    assert_allclose(energies(vibration_features(signal[None], level=5))[0], [sum(n.data**2) / 512 for n in nodes])


@pytest.mark.parametrize(("highest", "bands"), [(222, 16), (266, 16), (267, 8), (133, 32), (25, 128), (3000, 0)])
def test_the_level_follows_the_highest_defect_frequency(highest, bands):
    table = vibration_features(noise(1, 2560), rate=RATE, defects={"low": 20, "high": highest}, harmonics=1)
    assert energies(table).shape == (1, bands)


def test_amplitudes_at_harmonics_between_the_lines_of_the_spectrum():
    signal = 9.81 + 2 * sine(165) + 0.5 * sine(330) + 0.25 * sine(495) + 5 * sine(2000)
    table = vibration_features(signal[None], rate=RATE, defects={"BPFO": 165}, harmonics=4)
    assert_allclose(table.filter(like="bpfo").iloc[0], [2, 0.5, 0.25, 0], rtol=0.003, atol=1e-4)


def test_a_defect_is_found_despite_slip():
    table = vibration_features(np.array([sine(198.5, 51_200), sine(194, 51_200)]), rate=RATE, defects={"a": 200})
    assert_allclose(table["a_1x_1"], [1, 0], atol=0.003)


@pytest.mark.parametrize(
    ("bearing", "orders"),
    [
        ("9,0.3126,1.537", [3.5848, 5.4152, 4.7135 / 2, 0.39828]),  # A 6205 bearing.
        ("10,1,4,60", [4.375, 5.625, 1.96875, 0.4375]),
    ],
)
def test_frequencies_from_the_geometry(bearing, orders):
    np.save("a.npy", [sum(size * sine(30 * order, 51_200) for size, order in enumerate(orders, 1))])
    run("a.npy", "--rate", RATE, "--bearing", bearing, "--rpm", 1800, "--harmonics", 1, "--level", 0)
    table = pd.read_csv("features.csv")
    assert_allclose(table[["bpfo_1x_1", "bpfi_1x_1", "bsf_1x_1", "ftf_1x_1"]], [[1, 2, 3, 4]], rtol=0.003)


@pytest.mark.parametrize(("hertz", "empty", "note"), [(13, "a_1x_1", "too short"), (5000, "a_3x_1", "rate is too low")])
def test_what_cannot_be_measured_is_left_empty(hertz, empty, note):
    with pytest.warns(UserWarning, match=note) as notes:
        table = vibration_features(noise(40, 2560), rate=RATE, defects={"a": hertz}, level=1)
    assert (table.columns[table.isna().any()].tolist(), len(notes)) == ([empty], 1)


def assert_published(data, table):
    table = table.assign(bearing=table["unit"].str.split("/").str[-1], time_s=table["time"])
    published = pd.read_csv(data("pronostia/features.csv")).set_index(["bearing", "time_s"])
    expected = published.loc[list(zip(table["bearing"], table["time_s"], strict=True)), PUBLISHED]
    assert_allclose(table[PUBLISHED], expected, rtol=5e-5)  # Five digits are published.


def test_the_original_pronostia_files(data):
    snapshots = {
        "Learning_set/Bearing1_1": [2121, 2803],
        "Learning_set/Bearing3_1": [1],
        "Full_Test_Set/Bearing1_4": [1, 1428],
        "Test_set/Bearing1_4": [1],
    }
    for name in (f"original/{folder}/acc_{number:05}.csv" for folder, own in snapshots.items() for number in own):
        write(name, data(f"pronostia/{name}").read_text())
    run("original")
    table = pd.read_csv("features.csv")
    assert table.groupby("unit")["time"].agg(list).to_dict() == {
        "Bearing1_1": [21200, 28020],
        "Bearing3_1": [0],
        "Full_Test_Set/Bearing1_4": [0, 14270],
        "Test_set/Bearing1_4": [0],
    }
    assert_published(data, table)


def test_the_pronostia_arrays(data):
    paths = [data(f"pronostia/signals/Bearing{name}.npz") for name in ("1_2", "3_1")]
    table = vibration_features(paths, channels="h,v", scale=0.001)
    assert len(table) == sum(len(np.load(path)["snapshot"]) for path in paths)
    assert_published(data, table)


def test_a_pronostia_folder_needs_no_options():
    for name in ("acc_00001.csv", "acc_00004.csv"):
        write(f"b/{name}", rows("9;39;39;4.2504e+005;{};{}", zip(2 * sine(400, 512), sine(800, 512), strict=True)))
    write("b/temp_00001.csv", "9,40,47,5,70.036\n")
    write("b/._acc_00001.csv", "\0\5")
    run("b", "--defects", "a=400", "-o", "b/features.csv")
    table = pd.read_csv("b/features.csv")
    assert_allclose(table[["time", "a_1x_h", "a_2x_v"]], [[0, 2, 1], [30, 2, 1]])


def test_the_table_is_one_that_fit_reads():
    for number in (10, 2, 1, 3, 4, 5, 6, 7, 8, 9):
        write(f"pump, east/{number}.csv", "X,Y\n" + rows(samples=SAMPLES * number))
    assert "10 snapshots" in run("pump, east", "--rate", 100, "--interval", 0.5)
    table = open_table("features.csv", ["unit", "time"])
    assert table.header[:4] == ["unit", "time", "rms_x", "rms_y"]
    assert set(table.names("unit")) == {"pump, east"}
    assert_allclose(table.column("time", float), np.arange(10) / 2)
    assert_allclose(table.column("peak_x", float), np.abs(SAMPLES[:, 0]).max() * np.arange(1, 11))


@pytest.mark.parametrize(
    ("text", "channels"),
    [
        (rows(), "a,b"),
        (rows("{}\t{}\r"), "a,b"),
        (rows("  {}   {} "), "a,b"),
        (rows("{};{};").replace(".", ","), "a,b"),
        (rows('"{}","{}"').replace(".", ","), "a,b"),
        (rows("7,{},{}"), "_,a,b"),
        ("Rig 4\n\n" + rows() + ",\n\n", "a,b"),
        ("A,B\n" + rows(), None),
        ("Rig 4\nRate,25600\n\nb,a\n" + rows("{1},{0}"), "a,b"),
        ("Time (s),a,b\n" + rows("2020-01-01 10:00,{},{}"), None),
        ("a,note,b\n" + rows("{},fine,{}"), None),
        ("t,a,b\ns,g,g\n" + rows("0,{},{}"), None),
        ("a,b\n-,-\n" + rows(), None),
        ("# a,b\n" + rows(), "a,b"),
        (pd.DataFrame(SAMPLES).to_csv(), None),
        (pd.DataFrame(SAMPLES).to_csv(index=False), None),
    ],
    ids=range(16),
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_snapshots_as_people_save_them(text, channels, encoding):
    write("unit/1.csv", text, encoding)
    assert_allclose(vibration_features("unit", channels=channels).filter(like="mean").iloc[0], SAMPLES.mean(axis=0))


@pytest.mark.parametrize(("top", "name"), [("Acc\n", "acc"), ("Rig 4\n\n", "1"), ("# rig: 4\n", "1"), ("sep=,\n", "1")])
def test_a_title_does_not_name_a_single_column(top, name):
    write("unit/1.csv", top + rows("{}"))
    assert_allclose(vibration_features("unit")[f"mean_{name}"], SAMPLES[:, 0].mean())


def test_a_lost_pronostia_channel_is_refused():
    write("unit/acc_00001.csv", rows("9,39,39,65664,{},"))
    assert "line 1: a cell is empty" in run("unit", status=2)


@pytest.mark.parametrize("output", ["unit/acc_00001.csv", "store/first.csv"])
def test_a_linked_snapshot_is_not_overwritten(output):
    write("store/first.csv")
    Path("unit").mkdir()
    Path("unit/acc_00001.csv").symlink_to("../store/first.csv")
    assert "is a snapshot" in run("unit", "-o", output, status=2)
    assert Path("store/first.csv").read_text() == rows()


def test_names_tell_two_whole_numbers_from_a_decimal_comma():
    write("bare/1.csv", "12,5\n" * 8)
    write("titled/1.csv", "a\n" + "12,5\n" * 8)
    with pytest.raises(FileError, match="line 1: '12,5' could be two channels or one"):
        vibration_features("bare")
    for source, channels, means in [("bare", "a", [12.5]), ("bare", "a,b", [12, 5]), ("titled", None, [12.5])]:
        assert vibration_features(source, channels=channels).filter(like="mean").iloc[0].tolist() == means


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", ": the file is empty"),
        ("a,b\n", ": there are no rows of numbers"),
        (rows() + "\n0.5,nan\n", ", line 18: 'nan' is not a number"),
        (rows() + "0.5,1e999\n", ", line 17: 1e999 is too large"),
        (rows() + "0.5,\n", ", line 17: a cell is empty"),
        (rows() + "0.5", ", line 17: 1 cells, where 2"),
        (rows() + "1,2,3", ", line 17: 3 cells, where 2"),
        ("oops,0.5\n" + rows(), ", line 1: 'oops' is not a number"),
        ("NaN,NaN\n" + rows(), ", line 1: 'NaN' is not a number"),
        ("a,b,c\n" + rows(), ", line 2: 2 cells, where 3"),
        ("a,a\n" + rows(), ": the header has the column 'a' 2 times"),
        ("987\t1,234\n" * 16, ", line 1: '1,234' could have a decimal comma"),
        (rows("{},{},0"), ": its channels are 1, 2, 3, but"),
        (rows(samples=SAMPLES[:3]), ": a snapshot needs at least 8 samples"),
        (rows(samples=SAMPLES[:9]), ": 9 samples are too few for level 1"),
    ],
    ids=range(15),
)
def test_a_bad_snapshot_is_named_and_nothing_is_written(text, message):
    write("unit/1.csv")
    write("unit/2.csv", text)
    write("features.csv", "earlier")
    assert f"{Path('unit/2.csv')}{message}" in run("unit", status=2)
    assert Path("features.csv").read_text() == "earlier"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("absent", "absent: cannot be read"),
        ("absent.npz", "absent.npz: cannot be read"),
        ("unit/1.csv", "a source is a folder"),
        ("unit -o unit/1.csv", "is a snapshot, or would be"),
        ("unit -o unit/new.csv", "is a snapshot, or would be"),
        ("unit --defects a=5", "need its sampling rate"),
        ("unit --defects 5", "takes names and hertz"),
        ("unit --defects a=5 --defects A=6", "twice"),
        ("unit --defects a=-5", "frequency of a should be a positive"),
        ("unit --rate nan", "rate should be a positive"),
        ("unit --rpm 1800", "go together"),
        ("unit --rpm 1800 --bearing 13,25.6,3.5", "a larger pitch"),
        ("unit --channels a", "it has 2 channels, but 1"),
        ("unit --channels a,A", "different names"),
        ("unit --wavelet bior2.2", "not one of haar"),
        ("unit --level 9", "the deepest they allow is 1"),
    ],
)
def test_bad_options(arguments, message):
    write("unit/1.csv")
    assert message in run(*arguments.split(), status=2)


@pytest.mark.parametrize(
    ("name", "text", "note"),
    [
        ("top/unit/4.csv", rows(), "numbers have gaps"),
        ("top/unit/3.csv", rows() * 2, "3.csv has 32 samples"),
        ("top/list.csv", "unit,load\n", "left out list.csv"),
    ],
    ids=range(3),
)
def test_oddities_of_a_folder_are_noted(name, text, note):
    for path, content in {"top/unit/1.csv": None, "top/unit/2.csv": None, name: text}.items():
        write(path, content)
    with pytest.warns(UserWarning, match=note):
        vibration_features("top")


def test_units_of_one_name_stay_apart():
    for folder in ("a/x/pump", "b/x/pump", "b/y/pump", "b/fan"):
        write(f"{folder}/1.csv")
    assert vibration_features(["a", "b", "b/fan"])["unit"].tolist() == ["a/x/pump", "fan", "b/x/pump", "y/pump"]
    np.save("b/fan.npy", SAMPLES[None])
    with pytest.raises(FileError, match="same name"):
        vibration_features(["b", "b/fan.npy"])


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize(("name", "save"), [("a.npy", np.save), ("a.npz", np.savez_compressed)])
def test_array_files_of_several_blocks(name, save, order):
    signals = np.asarray(noise(70, 1000, 3), dtype=">f4", order=order)
    save(name, signals)
    table = vibration_features(name, channels=["x", "_", "z"], interval=2)
    assert table["time"].tolist() == list(range(0, 140, 2))
    assert_allclose(table[["mean_x", "mean_z"]], signals.astype(float).mean(axis=1)[:, ::2])


def saved(save, *arrays, **named):
    save(buffer := io.BytesIO(), *arrays, **named)
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.npy", b"", "damaged"),
        ("a.npy", saved(np.save, noise(4, 16))[:-8], "damaged"),
        ("a.npy", saved(np.save, np.array([[None]])), "not a NumPy file of numbers"),
        ("a.npy", saved(np.save, noise(16)), "its shape is"),
        ("a.npy", saved(np.save, noise(4, 2, 16)), "its shape is"),
        ("a.npy", saved(np.save, noise(4, 16) * 1j), "real numbers"),
        ("a.npz", saved(np.savez, noise(4, 16))[:-30], "damaged"),
        ("a.npz", saved(np.savez, np.ones((4, 16))).replace(b"\xf0?", b"\xf1?", 1), "damaged"),
        ("a.npz", saved(np.savez, h=noise(4, 16), v=noise(4, 16)), "but holds h, v"),
        ("a.npz", saved(np.savez, noise(3, 16), time=[0, 2, 1]), "time should be 3 rising numbers"),
    ],
    ids=range(10),
)
def test_bad_array_files(name, content, message):
    Path(name).write_bytes(content)
    output = run(name, status=2)
    assert output.startswith(f"Error: {name}: ")
    assert message in output


@pytest.mark.parametrize("value", [np.nan, -np.inf, 1e300, np.ma.masked])
def test_a_value_that_is_no_reading_is_placed(value):
    signals = np.ma.array(noise(50, 1000, 2))
    signals[40, 6, 1] = value
    with pytest.raises(DBNError, match="snapshot 41, sample 7 of channel v"):
        vibration_features(signals, channels="h,v")


def peak_memory(source, count):
    signals = np.ones((count, 8192))
    if source == "folder":
        for number in range(count):
            write(f"folder/{number}.csv", "1.5\n" * 8192)
    else:
        (np.save if source.endswith("npy") else np.savez_compressed)(source, signals)
    tracemalloc.start()
    try:
        assert len(vibration_features(source)) == count
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(("source", "few", "many"), [("folder", 2, 22), ("a.npy", 32, 232), ("a.npz", 32, 232)])
def test_memory_does_not_hold_the_snapshots(source, few, many):
    before = peak_memory(source, few)
    assert peak_memory(source, many) - before < 0.05 * (many - few) * 8192 * 8


def test_the_command_loads_without_numpy():
    code = "import sys, virmalab.cli.features; sys.exit('numpy' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
