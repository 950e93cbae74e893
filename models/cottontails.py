"""Edwards and Eberhardt's penned cottontails, with an unknown number of groups that differ in catchability.

The pen held 135 rabbits. The file is a MARK .inp of 18 occasions. Without one, the data are simulated.
"""

from options import parser, sampling

import torchcr as cr

MODEL = cr.Closed(capture="~ mixture()")
SIMULATED = {
    "N": 135,
    "capture_group_share[1]": 0.85,
    "capture_group_share[2]": 0.15,
    "capture[group=1]": -3.2,
    "capture[group=2]": -1.5,
}

if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("file", nargs="?")
    arguments = options.parse_args()
    if arguments.file:
        data = cr.read_captures(arguments.file)
    else:
        data, _ = cr.simulate(MODEL, 18, SIMULATED, seed=arguments.seed)
    print(cr.fit(MODEL, data, **sampling(arguments)))
    alike = cr.fit(cr.Closed(), data, **sampling(arguments) | {"out": None}).summary().loc["N"]
    print(
        f"If all were equally catchable, N would be {alike['q50']:.0f} ({alike['q2.5']:.0f} to {alike['q97.5']:.0f})."
    )
