import json

import matplotlib.pyplot as plt

from bayesdebias.results._netcdf import FORMAT_VERSION
from tests.cases import cases, generated, names, reference
from tests.saved import FOLDER, fingerprint, offered, plot_kinds

fits = {name: reference(name) for name in names()}
few, first = generated(groups=40)  # the file holds the first stage's draws
fits["two_stage"] = cases()["two_stage"].fit(few, first=first)
fits["transform"] = fits["iv"].transform(lambda p: {"ratio": p["x"] / p["d"]})
fits["lmm"].check()
for name, fit in fits.items():
    path = FOLDER / f"v{FORMAT_VERSION}" / f"{name}.nc"
    if not path.exists():
        path.parent.mkdir(exist_ok=True)
        record = {"class": type(fit).__name__, "plots": plot_kinds(fit)}
        record["members"] = fingerprint(offered(fit))
        if "check" in record["plots"]:
            record["members"]["check"] = fingerprint(fit.check())
        for kind in record["plots"]:  # some keep what they need only once drawn
            fit.plot(kind)
            plt.close("all")
        fit.save(path)
        path.with_suffix(".json").write_text(json.dumps(record) + "\n")
