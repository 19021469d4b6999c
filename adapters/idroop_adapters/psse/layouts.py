"""The order of sections and fields in each version of the .raw format, as far as they are used."""

from functools import cache

VERSIONS = range(30, 36)
TEXT_FIELDS = ("ID", "CKT")
CHOICES = {
    "IDE": (1, 2, 3, 4),
    "STAT": (0, 1),
    "DGENF": (0, 1),
    "STATUS": (0, 1, 2, 3, 4),
    "WMOD": (0, 1, 2, 3, 4),
    "CW": (1, 2, 3),
    "CZ": (1, 2, 3),
    "CM": (1, 2),
}


def sections(version: int) -> list[str]:
    return [
        "bus",
        "load",
        *["fixed shunt"] * (version >= 31),
        "generator",
        "branch",
        *["switching device"] * (version >= 34),
        "transformer",
        "area",
        "two-terminal DC",
        "VSC DC",
        *["switched shunt"] * (version == 30),
        "impedance correction",
        "multi-terminal DC",
        "multi-section line",
        "zone",
        "inter-area transfer",
        "owner",
        "FACTS",
        *["switched shunt", "GNE", "induction machine"] * (version >= 31),
        *["substation"] * (version >= 34),
    ]


@cache
def layout(kind: str, version: int) -> list[tuple[int, str, str | None]]:
    """Each field's place, name and default. One with no default must be given."""

    def since(first: int, fields: str, before: str = "") -> str:
        return fields if version >= first else before

    # The names are the format's own. A dash is a field that is not used, and a base of 0 is the system base.
    ratings, owners = "- " * (12 if version >= 34 else 3), "- " * 8
    fields = {
        "header": "IC=0 SBASE=100 REV=0 - - BASFRQ=0",
        "bus": f"I - BASKV=0 IDE=1 {since(31, 'AREA=1 ZONE=1 OWNER=1', 'GL=0 BL=0 AREA=1 ZONE=1')} VM=1 VA=0",
        "load": "I ID=1 STAT=1 - - PL=0 QL=0 IP=0 IQ=0 YP=0 YQ=0 - - - DGENP=0 DGENQ=0 DGENF=0",
        "fixed shunt": "I ID=1 STAT=1 GL=0 BL=0",
        "generator": f"I ID=1 PG=0 QG=0 QT=9999 QB=-9999 VS=1 IREG=0 {since(35, '-')} MBASE=0 ZR=0 ZX=1 RT=0 XT=0 "
        f"GTAP=1 STAT=1 - - - {since(35, '-')} {owners} WMOD=0 WPF=1",
        "branch": f"I J CKT=1 R=0 X B=0 {since(34, '-')} {ratings} GI=0 BI=0 GJ=0 BJ=0 STAT=1",
        "switching device": f"I J CKT=1 X=0.0001 {ratings} STATUS=1",
        "transformer": f"I J K=0 CKT=1 CW=1 CZ=1 CM=1 MAG1=0 MAG2=0 - - STATUS=1 {owners} - {since(34, 'ZCOD=0')}",
        "two impedances": "R1-2=0 X1-2 SBASE1-2=0",
        "three impedances": "R1-2=0 X1-2 SBASE1-2=0 R2-3=0 X2-3 SBASE2-3=0 R3-1=0 X3-1 SBASE3-1=0 VMSTAR=1 ANSTAR=0",
        "winding": f"WINDV=0 NOMV=0 ANG=0 {ratings} - - {since(35, '-')} - - - - - TAB=0",
        "switched shunt": f"I {since(35, '-')} - {since(32, '- STAT=1')} - - - {since(35, '-')} - - BINIT=0",
        "two-terminal DC": "- MDC=0",
        "VSC DC": "- MDC=1",
        "multi-terminal DC": "- NCONV NDCBS NDCLN MDC=0",
        "converter": "IBUS",
        "FACTS": "- IBUS JBUS=0 MODE=1",
        "induction machine": "IBUS - STAT=1",
        "node": "NI - IBUS",
        "node switch": "NI NJ - - - STATUS=1",
    }[kind]
    parts = (field.partition("=") for field in fields.split())
    return [(place, name, default or None) for place, (name, _, default) in enumerate(parts) if name != "-"]
