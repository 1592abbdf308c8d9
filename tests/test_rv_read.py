import dataclasses
import doctest
import gzip
import importlib
import json
import pickle
import random
from collections import Counter

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jabc import JabcError, JabcWarning, rv

TIME = 2455000 + np.array([7.25, 1.5, 30.125, 44.75, 90.5, 131.0625])
VELOCITY = np.array([12.5, -3.25, 40.0, -27.5, 8.75, 0.5])
ERROR = np.array([1.5, 2.25, 1.75, 3.5, 2.5, 1.25])
SITES = ["HARPS_pre", "PFS2", "HARPS_pre", "7", "PFS2", "7"]
CODES = list("121332")
ONE = ["default"] * 6


def rows(template, time=TIME):
    """The six rows: t, v, e in days and m/s; kv, ke in km/s; s, c instruments; x an index."""
    return "".join(
        template.format(
            i=i, t=t, v=v, e=e, kv=v / 1000, ke=e / 1000, s=s, c=c, x=round(0.15 + i / 97, 4)
        )
        + "\n"
        for i, (t, v, e, s, c) in enumerate(zip(time, VELOCITY, ERROR, SITES, CODES, strict=True))
    )


PLAIN, KM, CODED = rows("{t} {v} {e}"), rows("{t} {kv} {ke}"), rows("{t} {v} {e} {c}")
RULE = "-" * 80 + "\n"


def mrt(label, explanation, note=""):
    return (
        f"Title: A survey\n{RULE}Byte-by-byte Description of file: t.txt\n{RULE}"
        f"   Bytes Format Units   Label  Explanations\n{RULE}"
        "   1-  6 A6     ---     Name   Identifier\n"
        "   8- 19 F12.4  d       Obs    Barycentric Julian Date\n"
        "  21- 28 F8.5   km/s    RVel   Radial velocity\n"
        "  30- 33 F4.2   m/s   e_RVel   Uncertainty in RVel\n"
        f"      35 I1     ---     {label:6} {explanation}\n{RULE}"
        + (f"Note (1): {note}\n{RULE}" if note else "")
        + rows("Vega   {t:12.4f} {kv:8.5f} {e:4.2f} {c}")
    )


KINDS = {
    "bare": (PLAIN, ONE),
    "radvel": ("time mnvel errvel tel svalue\n" + rows("{t} {v} {e} {s} \\nodata"), SITES),
    "pandas": (",errvel,t,vel\n" + rows("{i},{e},{t},{v}"), ONE),
    "juliet": (rows("{t} {v} {e} {s}"), SITES),
    "juliet with regressors": (rows("{t} {v} {e} {s} {x}"), SITES),
    "kima": ("jdb   vrad   svrad\n---   ----   -----\n" + PLAIN, ONE),
    "kima joined": ("# bjd rv error instrument\n" + CODED, CODES),
    "bare codes": (CODED, CODES),
    "savetxt codes": (rows("{t:.18e} {v:.18e} {e:.18e} {c}.000000000000000000e+00"), CODES),
    "bare activity": (rows("{t} {v} {e} {x}"), ONE),
    "bare exposure times": (rows("{t} {v} {e} {c}00"), ONE),
    "bare with a star": (rows("HD 1234 {t} {v} {e} {x}"), ONE),
    "bare with row numbers": (rows("{i} {t} {v} {e}"), ONE),
    "bare with spectra": (rows("night{i}.fits {t} {v} {e}"), ONE),
    "named activity": ("bjd rv err S\n" + rows("{t} {v} {e} {x}"), ONE),
    "unexplained flag": ("bjd rv err flag\n" + CODED, ONE),
    "remark as wide as the table": ("# Keck HIRES velocities\n" + PLAIN, ONE),
    "more words than columns": ("# Time RV RV error Instrument\n" + CODED, CODES),
    "plus or minus": (rows("{t} {v} +/- {e}"), ONE),
    "a column of units": ("t rv err unit\n" + rows("{t} {kv} {ke} km/s"), ONE),
    "serial names": ("col1 col2 col3\n" + PLAIN, ONE),
    "systemic": ("# instrument = UCLES\n# value_units = KM/S\n" + KM, ["UCLES"] * 6),
    "dace": (
        "rjd\tvrad\tsvrad\tfwhm\tsig_fwhm\tberv\tins_name\n---\t----\t-----\t----\t---\t---\t---\n"
        + rows("{t}\t{v}\t{e}\t{x}\t{x}\t{x}\t{s}"),
        SITES,
    ),
    "dace csv": (
        "ins_name,berv,drift_noise,rv_err,rv,rjd,texp\n" + rows("{s},{x},{x},{e},{v},{t},900"),
        SITES,
    ),
    "ipac": (
        '\\INSTRUMENT = "HRS"\n'
        "|          JD | Radial_Velocity | Radial_Velocity_Uncertainty |\n"
        "|      double |          double |                      double |\n"
        "|        days |            km/s |                         m/s |\n"
        + rows(" {t:13.4f} {kv:17.5f} {e:29}"),
        ["HRS"] * 6,
    ),
    "vizier": (
        "#---Details of Columns:\n"
        "    HJD (d)     (F12.4) Heliocentric Julian date\n"
        "    HRV (km/s)  (F8.5)  Radial velocity\n"
        "    e_HRV (m/s) (F4.2)  Uncertainty\n"
        "    N           (I1)    [1/3] Spectrograph used\n"
        "------------ -------- ---- -\nHJD (d)      HRV      e    N\n------------ -------- ---- -\n"
        + rows("{t:12.4f} {kv:8.5f} {e:4.2f} {c}"),
        CODES,
    ),
    "vizier tsv": (
        "#Column\tBJD\t(F12.4)\tDate\n#Column\tn_RV\t(I1)\t1: ELODIE, 2: SOPHIE, 3: HIRES\n\n"
        "recno\tBJD\tRV\te_RV\tn_RV\n \td\tkm/s\tkm/s\t \n-----\t---\t---\t---\t-\n"
        + rows("{i}\t{t}\t{kv}\t{ke}\t{c}"),
        CODES,
    ),
    "mrt": (mrt("Q", "Telescope code"), CODES),
    "mrt with a note": (mrt("f_RVel", "Origin (1)", "1 = HET;\n   2 = Keck;\n  3 = AAT."), CODES),
    "mrt with a flag": (mrt("Flag", "Flag (1)", "2 = outlier, from an instrument fault"), ONE),
    "mrt with a count": (mrt("N", "Number of exposures with the telescope"), ONE),
    "rvbank": (
        "target,ra,BJD,RV_mlc_nzp,e_RV_mlc_nzp,RV_drs_nzp,e_RV_drs_nzp,RV_mlc,e_RV_mlc,f_RV,"
        "BJD_DRS,BERV\n" + rows("GJ1,1.5,{t},{v},{e},{x},{x},{x},{x},0,{t},{x}"),
        ONE,
    ),
    "rvbank from vizier": (
        "Name,BJD,RVdrsnzp,e_RVdrsnzp,DRVmlcnzp,e_DRVmlcnzp\n" + rows("GJ1,{t},{x},{x},{v},{e}"),
        ONE,
    ),
    "serval": (rows("{t} {v} {e} nan nan {x} {x} {x} {x}"), ONE),
    "serval with names": (
        "# BJD RVC E_RVC DRIFT E_DRIFT RV E_RV BERV SADRIFT\n"
        + rows("{t} {v} {e} {x} {x} {x} {x} {x} {x}"),
        ONE,
    ),
    "line profiles": (
        "file,bjd,rv (km/s),rv_error (km/s),fwhm (km/s),bis_span (km/s),sn_mean (km/s),sn_gamma\n"
        + rows("HARPS.201{i}_ccf.fits,{t},{kv},{ke},{x},{x},{x},{x}"),
        ONE,
    ),
    "ecsv": (
        "# %ECSV 1.0\n# ---\n# datatype:\n# - {name: time, unit: d, datatype: float64}\n"
        "# - {name: rv, unit: km / s, datatype: float64}\n"
        "# - {name: rv_err, unit: m / s, datatype: float64}\ntime rv rv_err\n"
        + rows("{t} {kv} {e}"),
        ONE,
    ),
    "spreadsheet": (
        "Time (BJD);Radial velocity [km s⁻¹];σ [m/s];Spectrograph\n"
        + rows("{t};{kv};{e};{s}").replace(".", ","),
        SITES,
    ),
    "each quantity with its error": (
        "bjd,fwhm,err,rv,err\n" + rows("{t},{x},{x},{v},{e}"),
        ONE,
    ),
    "header above other comments": (
        "# Columns: err, rv, bjd\n# Reduced twice over, with care\n" + rows("{e} {v} {t}"),
        ONE,
    ),
    "numbered legend": (
        "# Column 1: RV (km/s)\n# Column 2: error (m/s)\n# Column 3: BJD\n"
        "# Column 4: instrument\n" + rows("{kv} {e} {t} {c}"),
        CODES,
    ),
    "header with a zero point": ("BJD - 0  RV (km/s)  Error (km/s)\n" + KM, ONE),
    "explained label": ("# grp: the spectrograph\nbjd rv err grp\n" + CODED, CODES),
    "label in a sentence": ("# Instruments are coded in id.\nbjd rv err id\n" + CODED, CODES),
    "legend of codes": ("# 1 = HARPS, 2 = HIRES, 3 = PFS\nbjd rv err k\n" + CODED, CODES),
    "known names": ("bjd rv err who\n" + rows("{t} {v} {e} {s}"), SITES),
    "telescope and instrument": ("bjd rv err tel inst\n" + rows("{t} {v} {e} VLT {s}"), SITES),
}


@pytest.fixture
def write(tmp_path):
    def write(text, name="star.txt", encoding="utf-8"):
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(text.encode(encoding))
        return path

    return write


def assert_is_the_star(data, instrument=ONE):
    assert_array_equal(data.time, TIME)
    assert_allclose(data.velocity, VELOCITY, rtol=1e-12)
    assert_allclose(data.error, ERROR, rtol=1e-12)
    assert data.instrument.tolist() == instrument


@pytest.mark.parametrize("kind", KINDS)
def test_kinds_of_file(write, kind):
    text, instrument = KINDS[kind]
    assert_is_the_star(rv.read(write(text)), instrument)


@pytest.mark.parametrize(
    "head",
    [
        "bjd rv_kms rv_err_kms",
        "bjd RVkms errkms",
        "bjd RV(km/s) RVerr(km/s)",
        "bjd RV[km.s-1] e_RV",
        "bjd rv sigma_rv(kms^-1)",
        "bjd rv err\nd km/s km/s",
        "# BJD RV err (km/s)",
        "bjd rv err\n[d] [km s-1] [km s-1]",
        "# units: km/s\nbjd rv err",
        "# Absolute radial velocities of HD 1234 from HARPS, in km s^-1",
        "# Times in BJD; RV, FWHM and errors in kilometres per second\nbjd rv err",
    ],
)
def test_ways_to_say_km_per_second(write, head):
    # Errors this large would pass for m/s, so only the header can tell.
    assert_allclose(rv.read(write(f"{head}\n{PLAIN}")).error, 1000 * ERROR)


@pytest.mark.parametrize(
    "head",
    [
        "# A systemic velocity of 11.2 km/s was subtracted",
        "# vsini (km/s): 2.1",
        "# RVs converted from km/s to m/s",
        "# RV in m/s, FWHM in km/s",
        "# 2 nights lack the bisector, in km/s",
        "# bjd rv err vsys(km/s)",
    ],
)
def test_other_speeds_do_not_set_the_unit(write, head):
    assert_is_the_star(rv.read(write(f"{head}\n" + rows("{t} {v} {e} {x}"))))


def test_small_errors_need_the_name_or_the_option(write):
    assert_is_the_star(rv.read(write(KM, "star.kms.rv")))
    assert_is_the_star(rv.read(write(KM), unit="km/s"))
    assert_is_the_star(rv.read(write(PLAIN, "star_kms.txt")))
    assert_allclose(rv.read(write(KM), unit="m/s").error, ERROR / 1000)
    with pytest.raises(JabcError, match=r"unit='km/s' \(--unit km/s\)"):
        rv.read(write(KM, "kms/bookmarks.txt"))


def test_unit_options(write):
    mixed = rows("{t} {kv} {e}")
    assert_is_the_star(rv.read(write(mixed), unit="km/s", error_unit="m/s"))
    assert_is_the_star(rv.read(write("bjd rv err(m/s)\n" + mixed), unit="km/s"))
    assert_is_the_star(rv.read(write("bjd rv(km/s) err(km/s)\n" + PLAIN), unit="m/s"))


def test_column_options(write):
    path = write("Fehler Gerät Tag Wert\n" + rows("{e} {c} {t} {v}"))
    chosen = {"time_column": "tag", "velocity_column": -1, "error_column": "0"}
    assert_is_the_star(rv.read(path, **chosen, instrument_column="Gerät"), CODES)
    assert_is_the_star(rv.read(path, **chosen, instrument_name="X"), ["X"] * 6)
    assert_is_the_star(rv.read(write(CODED), instrument_column="none"))
    assert_is_the_star(rv.read(write(rows("{t} {x} {v} {e}")), velocity_column=2))
    binary = write("bjd vrad1 svrad1 vrad2 svrad2\n" + rows("{t} {x} {x} {v} {e}"))
    assert_is_the_star(rv.read(binary, velocity_column="vrad2"))


def test_table_options(write):
    text = "one two three\n" + rows("{t}!{v}!{e}!Крым").replace(".", ",")
    options = {"delimiter": "!", "decimal": ",", "header": False, "skip_lines": 1}
    data = rv.read(write(text, encoding="cp1251"), **options, encoding="cp1251")
    assert_is_the_star(data, ["Крым"] * 6)


def test_times_in_hours_become_days(write):
    data = rv.read(write("time(h) rv err\n" + rows("{t} {v} {e}", 12.0 * np.arange(6))))
    assert_allclose(data.time, np.arange(6) / 2)


@pytest.mark.parametrize(
    ("head", "first", "second", "wanted"),
    [
        ("Star,bjd,rv,err\n", "Vega", "tau Cet", "TAU_cet"),
        ("Name,bjd,rv,err\n", "BD+20 1", "BD-20 1", "BD-20 1"),
        ("HD,bjd,rv,err\n", "10", "20", "HD 20"),
        ("which,bjd,rv,err\n", "GJ 1", "GJ 2", "gj2"),
        ("", "Vega", "Deneb", "Deneb"),
        ("", "10", "20", 20),
    ],
)
def test_several_stars(write, head, first, second, wanted):
    path = write(head + rows(first + ",{t},{x},0") + rows(second + ",{t},{v},{e}"))
    with pytest.raises(JabcError, match=r"2 stars.*star= \(--star\)"):
        rv.read(path)
    with pytest.raises(JabcError, match="no star 'Rigel'"):
        rv.read(path, star="Rigel")
    assert_is_the_star(rv.read(path, star=wanted))


@pytest.mark.parametrize("line", [2, 4, 7])
@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("2455200.5,1.5,0,A", "error '0' .* not positive"),
        ("2455200.5,1.5,-1,A", "not positive"),
        ("2455200.5,1.5,,A", "error .* missing"),
        ("2455200.5,NaN,1,A", "velocity .* missing"),
        ("2455200.5,inf,1,A", "not finite"),
        ("2455200.5,-9999,1,A", "mark for a missing value"),
        ("2455200.5,1.5x,1,A", "not a number|mistake"),
        ("2455200.5,1.5", "2 cells"),
        ("2455200.5,1.5,1,", "instrument .* missing"),
        (",1.5,1,A", "time .* missing"),
        ("55200.5,1.5,1,A", "one zero point"),
    ],
)
def test_a_bad_row_is_named(write, row, cause, line):
    lines = ["bjd,rv,err,inst", *rows("{t},{v},{e},{s}").splitlines()]
    lines.insert(line - 1, row)
    with pytest.raises(JabcError, match=f"line {line}: .*(?:{cause})"):
        rv.read(write("\n".join(lines)))


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        ("1.5 2.5 1.0\n2.5 3.5 1.0\n", {}, "too few velocities .*: 2"),
        (rows("{t} {v}"), {}, "2 columns of numbers"),
        ("bjd rv fwhm\n" + PLAIN, {}, "no column named as the error.*--error-column"),
        ("time flux flux_err\n" + PLAIN, {}, "no column named as the velocity"),
        ("bjd rv1 rv2 err\n" + rows("{t} {v} {v} {e}"), {}, "could each be the velocity"),
        ("bjd rv e_rv E_rv\n" + rows("{t} {v} {e} {e}"), {}, "could each be the error"),
        (rows("{v} {e} {t}"), {}, "Julian dates are in column 2"),
        ("# BJD RV FWHM RV error\n" + rows("{t} {v} {x} {e}"), {}, "nor the order"),
        (rows("{t} {v} {e} m/s") + rows("{t} {kv} {ke} km/s"), {}, "different units"),
        (rows("P,{i},{e},{e}"), {}, "hardly times"),
        ("date rv err\n" + rows("2020-01-1{i} {v} {e}"), {}, "holds text"),
        ("date rv err\n" + rows("2020011{i} {v} {e}"), {}, "calendar dates"),
        ("epoch rv err\n" + rows("201{i}.5 {v} {e}"), {}, "years or days"),
        ("bjd rv (mph) err\n" + PLAIN, {}, "'mph'"),
        ("bjd rv(km/s) err\n" + rows("{t} {kv} {e}"), {}, "hardly both in km/s"),
        ("bjd rv(m/s) err\n" + rows("{t} {v} {ke}"), {}, "--error-unit km/s"),
        (rows("{t} {kv} {e}"), {}, "hardly both in m/s"),
        (rows("{t} {v} {e} A") * 2 + rows("{t} {kv} {ke} B"), {}, "may mix two"),
        ("# RV in km/s\n# RV in m/s\n" + PLAIN, {}, "both in km/s and in m/s"),
        ("# Everything below is km/s\n" + PLAIN, {}, "may or may not"),
        ("t v e tel inst\n" + rows("{t} {v} {e} {c} {s}"), {}, "each be the instrument"),
        (PLAIN, {"unit": "mph"}, "--unit"),
        (PLAIN, {"unit": ["m/s", "km/s"]}, "2 for 1 file"),
        (PLAIN, {"time_column": 3}, "no column 3"),
        (PLAIN, {"time_column": 0, "error_column": 0}, "own column"),
        (PLAIN, {"time_offset": "x"}, "number of days"),
        (PLAIN, {"star": "Vega"}, "no column of stars"),
        (CODED, {"instrument_column": 3, "instrument_name": "A"}, "not both"),
    ],
)
def test_refusals_name_the_cause(write, text, options, cause):
    with pytest.raises(JabcError, match=cause):
        rv.read(write(text), **options)


@pytest.mark.parametrize("path", [None, [], 3, "", b"a", [None]])
def test_what_is_no_path(path):
    with pytest.raises(JabcError, match="path of a file"):
        rv.read(path)


def test_several_files(write):
    paths = [
        write(PLAIN, "keck.vels"),
        write(rows("{t} {kv} {ke}", TIME + 0.5), "harps.rdb"),
        write(rows("{t} {v} {e} {s}", TIME + 0.25), "rest.txt"),
    ]
    data = rv.read(paths, unit=[None, "km/s", None])
    assert data.instrument.tolist() == ["keck"] * 6 + ["harps"] * 6 + SITES
    assert_allclose(data.velocity, np.tile(VELOCITY, 3))
    assert rv.read(paths[::2], instrument_name=["A", "B"]).instruments == ("A", "B")


def test_files_with_one_name_or_the_same_codes_stay_apart(write):
    first, second = write(PLAIN, "a/rv.txt"), write(rows("{t} {v} {e}", TIME + 1), "b/rv.txt")
    assert rv.read([first, second]).instruments == ("a/rv.txt", "b/rv.txt")
    coded = [write(CODED, "a.txt"), write(rows("{t} {v} {e} {c}", TIME + 1), "b.txt")]
    assert rv.read(coded).instruments == ("a:1", "a:2", "a:3", "b:1", "b:2", "b:3")


def test_files_that_do_not_belong_together(write):
    first = write("# star = HD 1\n" + PLAIN, "a.txt")
    with pytest.raises(JabcError, match="given twice"):
        rv.read([first, first])
    with pytest.raises(JabcError, match="files of one star"):
        rv.read([first, write("# star = HD 2\n" + PLAIN, "b.txt")])
    with pytest.warns(JabcWarning, match="6 of their times in common"):
        rv.read([first, write(PLAIN, "b.txt")])


@pytest.fixture
def two_clocks(write):
    def two_clocks(names, zero_points):
        return [
            write(f"{name},rv,err\n" + rows("{t},{v},{e}", TIME + 200 * i - zero), f"{i}.csv")
            for i, (name, zero) in enumerate(zip(names, zero_points, strict=True))
        ]

    return two_clocks


@pytest.mark.parametrize(
    ("names", "zero_points"),
    [
        (("t", "t"), (0, 2400000)),
        (("t", "t"), (2450000, 2400000)),
        (("rjd", "mjd"), (2400000, 2400000.5)),
        (("BJD-2450000", "BJD - 2 454 000"), (2450000, 2454000)),
        (("BKJD", "Time (BJD-2455000)"), (2454833, 2455000)),
    ],
)
def test_different_zero_points_are_not_merged(two_clocks, names, zero_points):
    paths = two_clocks(names, zero_points)
    with pytest.raises(JabcError, match=r"different zero points.*--time-offset"):
        rv.read(paths)
    assert_array_equal(rv.read(paths, time_offset=zero_points).time, np.r_[TIME, TIME + 200])


@pytest.mark.parametrize(
    ("names", "zero_points"),
    [(("t", "mjd"), (2400000, 2400000.5)), (("t", "t"), (2450000, 2454833))],
)
def test_doubtful_zero_points_warn_until_confirmed(two_clocks, names, zero_points):
    paths = two_clocks(names, zero_points)
    with pytest.warns(JabcWarning, match="time_offset="):
        rv.read(paths)
    assert len(rv.read(paths, time_offset=0)) == 12


def test_offsets_in_the_wrong_order(two_clocks):
    with pytest.raises(JabcError, match="order of the files"):
        rv.read(two_clocks("tt", (0, 2400000)), time_offset=[2400000, 0])


def test_it_says_what_it_understood(write):
    data = rv.read(write("bjd rv(km/s) err(m/s) flag\n" + rows("{t} {kv} {e} {c}")))
    for words in (
        "star.txt: 6 rows",
        "time = bjd, velocity = rv, error = err",
        "velocities in km/s, errors in m/s (from the header)",
        "codes in 'flag' are not taken",
        "over 129.6 days",
        "default (6)",
    ):
        assert words in str(data)
    summary = json.loads(json.dumps(data._summary()))
    assert summary["instruments"] == {"default": 6}
    assert summary["files"][0]["velocity_unit"] == "km/s"
    assert str(pickle.loads(pickle.dumps(data))) == str(data)


@pytest.mark.parametrize("seed", range(60))
def test_layout_does_not_change_the_result(write, seed):
    choose = random.Random(seed).choice
    in_km, errors_in_km = choose([True, False]), choose([True, False])
    columns = [
        (choose(["BJD", "time", "jd_utc", "t"]), "{t}"),
        (choose(["RV", "vrad", "Velocity"]) + f"({'k' * in_km}m/s)", "{kv}" if in_km else "{v}"),
        (
            choose(["e_RV", "svrad", "sigma", "RVerr"]) + f"[{'k' * errors_in_km}m/s]",
            "{ke}" if errors_in_km else "{e}",
        ),
        (choose(["tel", "Instrument", "inst_id"]), "{s}é"),
        (choose(["fwhm", "berv", "s_index", "bis_err", "rv_model"]), "{x}"),
    ]
    random.Random(seed).shuffle(columns)
    separator = choose([",", ";", "\t", " ", "|", " , "])
    head, template = (separator.join(part) for part in zip(*columns, strict=True))
    body = rows(template)
    if separator in ";\t" and choose([True, False]):
        body = body.replace(".", ",")
    text = f"{choose(['', '# '])}{head}\n{body}".replace("\n", choose(["\n", "\r\n", "\r"]))
    path = write(text, encoding=choose(["utf-8", "utf-8-sig", "utf-16"]))
    if choose([True, False]):
        path.write_bytes(gzip.compress(path.read_bytes()))
    assert_is_the_star(rv.read(path), [f"{site}é" for site in SITES])


@pytest.mark.parametrize("kind", KINDS)
def test_a_damaged_cell_never_drops_a_row_or_crashes(write, kind):
    generator = random.Random(kind)
    text = KINDS[kind][0]
    lines = text.splitlines()
    for _ in range(15):
        damaged = lines.copy()
        row = generator.randrange(-6, 0)
        at = generator.randrange(len(damaged[row]))
        damaged[row] = damaged[row][:at] + generator.choice("x -.,;9") + damaged[row][at + 1 :]
        try:
            data = rv.read(write("\n".join(damaged)))
        except JabcError:
            continue
        assert len(data) == 6, damaged[row]


def test_data_from_arrays():
    velocity = VELOCITY.copy()
    data = rv.Data(list(TIME), velocity, jnp.asarray(ERROR), np.array(CODES, float))
    velocity[0] = 0
    assert_is_the_star(data, CODES)
    assert (len(data), data.instruments) == (6, ("1", "2", "3"))
    assert data.error.dtype == np.float64
    assert dataclasses.replace(data, instrument="A").instruments == ("A",)
    with pytest.raises(ValueError, match="read-only"):
        data.time[0] = 0


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"time": TIME.astype(np.float32)}, "float32.*0.25 days"),
        ({"time": TIME[:5]}, "5, 6 and 6"),
        ({"time": TIME.astype("datetime64[D]")}, "numbers in days"),
        ({"velocity": VELOCITY[:, None]}, "shape"),
        ({"velocity": VELOCITY * np.nan}, r"velocity\[0\] is nan"),
        ({"velocity": np.ma.masked_less(VELOCITY, 0)}, "masked"),
        ({"error": ERROR - 1.25}, r"positive, but error\[5\] is 0"),
        ({"instrument": ["A", "B"]}, "each of the 6 rows"),
        ({"instrument": [*"AAAAA", None]}, r"instrument\[5\]"),
        ({"time": [], "velocity": [], "error": []}, "empty"),
    ],
)
def test_data_refuses(change, cause):
    with pytest.raises(JabcError, match=cause):
        rv.Data(**{"time": TIME, "velocity": VELOCITY, "error": ERROR, **change})


@pytest.mark.parametrize("name", [rv.Data.__module__, rv.read.__module__])
def test_docstring_examples(name):
    result = doctest.testmod(importlib.import_module(name))
    assert result.attempted
    assert not result.failed


def test_published_formats(reference_data):
    """Each file against its line in the table that comes with the data."""
    manual = (reference_data / "README.md").read_text("utf-8").replace("−", "-")
    lines = [line.split("|")[1:-1] for line in manual.splitlines() if line.startswith("| `")]
    paths = sorted((reference_data / "rv" / "formats").iterdir())
    assert paths
    for path in paths:
        _, count, time, first, instruments = next(line for line in lines if path.name in line[0])
        data = rv.read(path)
        assert len(data) == int(count)
        expected = [float(number) for number in (time, *first.split(","))]
        assert_allclose([data.time[0], data.velocity[0], data.error[0]], expected, 0, 1e-8)
        if instruments.strip().startswith("one"):
            assert len(data.instruments) == 1
        else:
            pairs = (pair.replace(":", "").split() for pair in instruments.split(","))
            assert Counter(data.instrument.tolist()) == {name: int(n) for name, n in pairs}


@pytest.mark.parametrize(
    ("name", "counts"),
    [
        ("stars/HD73526_Tinney2003.tbl", {"UCLES": 18}),
        ("stars/HD73526_Tinney2006.tbl", {"UCLES": 30}),
        ("stars/HD217107_Vogt2005.tbl", {"HIRES": 63}),
        ("stars/HD37124_Vogt2005.tbl", {"HIRES": 52}),
        ("stars/47UMa_Rosenthal2021_CLS.mrt", {"lick": 411, "apf": 336, "j": 90}),
        *((f"eprv3/rvs_000{n}.txt", {"default": 200}) for n in (1, 2, 3)),
    ],
)
def test_published_stars(reference_data, name, counts):
    data = rv.read(reference_data / "rv" / name)
    assert Counter(data.instrument.tolist()) == counts
    assert 0.5 < np.median(data.error) < 20
