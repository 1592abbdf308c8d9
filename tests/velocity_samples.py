"""One made-up star, written as each kind of velocity file."""

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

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
LEGEND = (
    "# Col 1: JD = date in days\n# Col 2: RV = velocity in km/s\n"
    "# Col 3: e_RV = its uncertainty in m/s\n# Col 4: N = telescope\n"
)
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
    "legend alone": (LEGEND + rows("{t} {kv} {e} {c}"), CODES),
    "legend and header": (LEGEND + "JD RV e_RV N\n" + rows("{t} {kv} {e} {c}"), CODES),
    "header with a zero point": ("BJD - 0  RV (km/s)  Error (km/s)\n" + KM, ONE),
    "explained label": ("# grp: the spectrograph\nbjd rv err grp\n" + CODED, CODES),
    "label in a sentence": ("# Instruments are coded in id.\nbjd rv err id\n" + CODED, CODES),
    "legend of codes": ("# 1 = HARPS, 2 = HIRES, 3 = PFS\nbjd rv err k\n" + CODED, CODES),
    "known names": ("bjd rv err who\n" + rows("{t} {v} {e} {s}"), SITES),
    "telescope and instrument": ("bjd rv err tel inst\n" + rows("{t} {v} {e} VLT {s}"), SITES),
}


def assert_is_the_star(data, instrument=ONE):
    assert_array_equal(data.time, TIME)
    assert_allclose(data.velocity, VELOCITY, rtol=1e-12)
    assert_allclose(data.error, ERROR, rtol=1e-12)
    assert data.instrument.tolist() == instrument
