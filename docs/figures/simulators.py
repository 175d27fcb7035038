"""The town of docs/simulators.md, and its pictures: `python docs/figures/simulators.py [FOLDER]`.

It writes the town to FOLDER, runs the page's two commands there, and copies the map and the MFD.
"""

import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np

from loopwright.cli import main
from loopwright.systems.traffic.simulators import StreetGrid

TRIPS, RUSH, END = 1500, 900, 2400


def write_town(folder: Path) -> Path:
    """7 × 7 signals, with a rush from the outer streets into the central 3 × 3."""
    import sumolib

    grid = StreetGrid(7, 3)
    shutil.copy(grid.sumo_network(), folder / "town.net.xml")
    inside = {
        edge.getID(): sum(grid.regions[end.getID()] == 2 for end in ends)
        for edge in sumolib.net.readNet(str(folder / "town.net.xml")).getEdges()
        for ends in [(edge.getFromNode(), edge.getToNode())]
    }
    outer, centre = ([edge for edge in inside if inside[edge] == count] for count in (0, 2))
    random = np.random.default_rng(0)
    trips = "".join(
        f'<trip id="{i}" depart="{time:.1f}" from="{random.choice(outer)}" '
        f'to="{random.choice(centre)}"/>\n'
        for i, time in enumerate(np.linspace(0, RUSH, TRIPS))
    )
    (folder / "town.rou.xml").write_text(f"<routes>\n{trips}</routes>\n")
    options = {"net-file": "town.net.xml", "route-files": "town.rou.xml", "end": END}
    lines = "".join(f'<{name} value="{value}"/>\n' for name, value in options.items())
    (folder / "town.sumocfg").write_text(f"<configuration>\n{lines}</configuration>\n")
    return folder / "town.sumocfg"


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(sys.argv[1] if sys.argv[1:] else scratch)
        folder.mkdir(exist_ok=True)
        study = folder / "study.toml"
        if not study.exists():
            main(["init", str(study), "--from", str(write_town(folder))])
        main(["advise", str(study), "--runs", "36", "--out", str(folder / "advice")])
        shutil.copy(folder / "study-regions.png", Path(__file__).with_name("regions.png"))
        shutil.copy(folder / "advice" / "mfd-2.png", Path(__file__).with_name("mfd.png"))
