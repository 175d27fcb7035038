"""`loopwright check`: validation without a run."""

from loopwright.cli.options import Imports, Sets, Target
from loopwright.cli.targets import resolve
from loopwright.cli.terminal import printable
from loopwright.compose.files import ModelFile


def check(target: Target, sets: Sets = None, imports: Imports = None) -> None:
    """Validate a model file or a study, without running it."""
    subject = resolve(target, sets, imports)
    if isinstance(subject, ModelFile):
        flat = subject.diagram.flattened()
        facts = {
            "blocks": len(flat.blocks),
            "wires": len(flat.wires),
            "properties": ", ".join(subject.properties) or "none",
        }
    else:
        from loopwright.systems.traffic.studies.reading import check_controllers

        check_controllers(subject)
        facts = {"regions": subject.network.size, "controllers": ", ".join(subject.defaults)}
    facts["run"] = f"{subject.t_end:g} s in steps of {subject.dt:g} s"
    print(printable(f"{target} is valid" + "".join(f"\n  {k}: {v}" for k, v in facts.items())))
