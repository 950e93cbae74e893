"""Small invented files in the formats of other programs."""

HEADED = """H: S: RC: $COV:colony COV:mass
/* three summers */
101 2 0 1 10.5
110 1 -1 2 9.25
011 3 0 1 11.5
100 -1 0 2 9.75
"""
SECR = """# Session ID Occasion Detector
spring 1 1 A1 F
spring 2 1 B2 M
spring 2 -2 A1 M
spring 1 4 A2 F
spring 3 4 B1 M
summer 4 1 B1 F
summer 1 2 A2 F
summer 4 2 B1 F
summer NONE 3 A0 NA
"""


def euring_record(ring, date, condition="8", scheme="ZZZ", sex="F", manipulated="N", accuracy="0", remark=""):
    core = [scheme, "A0", f"Q{ring:.>9}", "0", "4", "ZZ", "01860", "01860", manipulated, "0", "M", "N", "U", sex]
    core += ["2", "3", "U", "--", "--", "-", date, accuracy, "0700", "ZZ01", "+500000+0100000", "0", condition]
    core += ["20", "0", "4", "-----", "---", "-----"]
    optional = {34: "63.5", 37: "11.2", 48: "2", 59: remark}
    return "|".join(core + [optional.get(field, "") for field in range(34, 65)]) + "\n"


EURING = "".join(
    [
        euring_record("1001", "02082022"),
        euring_record("1002", "02082022"),
        euring_record("1002", "09082022", condition="6"),
        euring_record("1003", "09082022", sex="U"),
        euring_record("1001", "01092022", condition="7"),
        euring_record("1003", "01092022", condition="2", sex="U", manipulated="R"),
        euring_record("1001", "05122022", condition="3"),
    ]
)
