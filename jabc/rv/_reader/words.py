"""What observers call their columns, units, spectrographs and stars."""

import re
import unicodedata

METRES_PER_SECOND = {"m/s": 1.0, "km/s": 1000.0, "cm/s": 0.01}
# Such as m/s, km s^-1, km.s-1, m s$^{-1}$, kms, km_s, mps and metres per second.
SPEED_UNIT = re.compile(
    r"(?:(?<![a-z])|(?<=rv)|(?<=err)|(?<=vel))(?P<prefix>k|c|kilo|centi)?m(?:et(?:er|re)s?)?"
    r"(?:(?:\s*/\s*|[ _]per[ _])s(?:ec(?:ond)?)?|ps"
    r"|[-\s._*·~\\,]*s(?:ec)?[\s$^*{(]*[-−–]\s?1[)}$]*|[-_. ]?s)(?![a-z])",
    re.IGNORECASE,
)

VELOCITY = r"(?:rvs?|vrad|rvel|radvel|(?:radial)?velocit(?:y|ies)|vels?|mnvel|vr|hrv|vhel(?:io)?)"
ERROR = r"(?:err(?:ors?|bars?)?|unc(?:ert(?:aint(?:y|ies))?)?|sig(?:ma)?|std(?:d?ev|err)?|sd)"
OTHER_QUANTITY = re.compile(
    r"mod(?:el)?$|^model|res(?:id.*)?$|^res|drift|berv|span|sini|bis|fwhm|flag|offset|jitter"
    r"|correction|systemic|planet|slope|unit"
)
# CDS prefixes: a column's error, flag, limit, note, count, quality, reference or weight.
_CDS_PREFIX = re.compile(r"[eEflnoqruw]_")

SPECTROGRAPH = re.compile(
    r"(?<![a-z])(?:harps|harpn|hires|keck|apf|levy|lick|hamilton|espresso|coralie|elodie|sophie"
    r"|feros|carm(?:enes)?|pfs|ucles|aat|uves|hrs|het|hjs|tull|hpf|neid|expres|maroon|kpf|chiron"
    r"|fies|tres|hides|hds|spirou|nirps|ird|minerva|coravel|cafe|nres|mike|sarg|hermes)",
    re.IGNORECASE,
)
STAR_NAME = re.compile(
    r"(?:hd|hip|hr|gj|gl|gliese|toi|tic|koi|kic|epic|tyc|lhs|bd|cd|k2|kepler|wasp|hat-?p|corot)"
    r"[-+_ ]*\d[-+\d ]*[a-c]?",
    re.IGNORECASE,
)


def plain(text: str) -> str:
    """Text without typography: superscripts, wide letters and Greek are spelled out."""
    text = unicodedata.normalize("NFKC", text)
    return text.replace("σ", "sigma").replace("Δ", "d").replace("±", "err").replace("+/-", "err")


def squash(text: str) -> str:
    """Only the letters and digits, in lower case."""
    return re.sub(r"[\W_]", "", plain(text).casefold())


def speed_unit(text: str) -> str | None:
    """The usual spelling of a unit of speed, or None if `text` is none."""
    match = SPEED_UNIT.fullmatch(plain(text).strip(" ()[]{}$\"'"))
    return unit_of(match) if match else None


def unit_of(match: re.Match[str]) -> str:
    return (match["prefix"] or "")[:1].lower() + "m/s"


def time_rank(name: str) -> int | None:
    """How surely a name means the time, 0 being surest. Barycentric dates come first."""
    key = squash(name)
    if _CDS_PREFIX.match(name) or re.search(f"{ERROR}$|^{ERROR}", key):
        return None
    patterns = (
        r".*(?:bjd|jdb|bmjd|btjd|bkjd|barycentric(?:julian|jd)).*",
        r".*(?:hjd|heliocentric(?:julian|jd)).*",
        r".*(?:jd|julian).*",
        r"(?:obs|mid|rvobs)?(?:t|times?)(?:obs|mid|stamp|tdb|utc)?(?:(?:in)?(?:d|days?))?\d*",
        r"epochs?|days?|(?:obs)?date(?:obs)?|x",
    )
    return _first_match(patterns, key)


def velocity_rank(name: str) -> int | None:
    """How surely a name means the star's velocity. A pipeline's corrected values come first."""
    key = squash(name)
    if _CDS_PREFIX.match(name) or OTHER_QUANTITY.search(key) or re.search(ERROR, key):
        return None
    if re.fullmatch(rf"{VELOCITY}e|dvrms", key):
        return None
    patterns = (
        r"d?rvmlcnzp",  # HARPS RVBank
        r"avc",  # CARMENES
        r"rvc",  # SERVAL
        VELOCITY,
        rf"(?:[dc]|delta|diff|rel(?:ative)?|abs|bary(?:centric)?|helio(?:centric)?|ccf|drs(?:ccf)?"
        rf"|serval|obs(?:erved)?|measured|mean|corr(?:ected)?|stellar|star)?{VELOCITY}.*",
        r"v|y|value",
    )
    rank = _first_match(patterns, key)
    if rank is None and any(re.fullmatch(VELOCITY, w) for w in re.split(r"[\W_]+", name.lower())):
        return None if re.fullmatch(rf"[es]{VELOCITY}.*|.*{VELOCITY}e", key) else 4
    return rank


def error_rank(name: str, velocity_name: str) -> int | None:
    """How surely a name means the error of the velocity called `velocity_name`."""
    key, own = squash(name), re.escape(squash(velocity_name)) or VELOCITY
    without_error_word = re.sub(rf"(?:1(?=sig))?{ERROR}(?:in|of|on)?", "", key, count=1)
    if without_error_word != key and re.fullmatch(own, without_error_word):
        return 0
    any_velocity = rf"(?:{VELOCITY}|v)"
    patterns = (
        rf"[es]{own}|{own}e",
        rf"(?:{ERROR}(?:in|of|on)?|[es]){any_velocity}|{any_velocity}(?:{ERROR}|e)",
        rf"(?:1|one|internal|formal|total|measurement|meas|obs)?{ERROR}|e",
        rf"(?:d|u|delta)(?:{own}|{any_velocity})|dvrms|(?:drs)?(?:dvrms|ccfnoise)",
    )
    return _first_match(patterns, key)


def _first_match(patterns: tuple[str, ...], key: str) -> int | None:
    return next((i for i, pattern in enumerate(patterns) if re.fullmatch(pattern, key)), None)
