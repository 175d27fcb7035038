"""The variables of an exported unit, as XML for its importer and as a table for its wrapper."""

from __future__ import annotations

import math
import uuid
from importlib.metadata import version
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

from loopwright.compose.compiler.c.source import Source
from loopwright.compose.compiler.c.step import FINISHED, FIRST_REQUIRED
from loopwright.compose.compiler.c.structs import Member
from loopwright.compose.compiler.c.text import comment, literal, printable, wrapped
from loopwright.compose.core.ports import SignalType

# For each role in the wrapper: the causality, the variability, and the struct that holds it.
ROLES = {
    "TIME": ("independent", "continuous", None),
    "INPUT": ("input", "continuous", "inputs"),
    "OUTPUT": ("output", "continuous", "outputs"),
    "TUNABLE": ("parameter", "tunable", "parameters"),
    "AT_START": ("parameter", "fixed", "parameters"),
    "CONSTANT": ("local", "constant", None),
}


class Description:
    """`variables` has the role and the member of each value reference."""

    def __init__(self, made: Source) -> None:
        self._made, storage = made, made.storage
        self.token = f"{{{uuid.uuid5(uuid.NAMESPACE_OID, made.header + made.code)}}}"
        self.variables = [
            *(("INPUT", member) for member in storage.inputs.members),
            *(("OUTPUT", member) for member in storage.outputs.members),
            *(
                ("AT_START" if m in made.at_start else "TUNABLE", m)
                for m in storage.parameters.members
            ),
            *(("CONSTANT", member) for member, _ in storage.fixed.values() if member.size),
            ("TIME", Member("time", (), SignalType(unit="s"))),
        ]

    def table(self) -> str:
        name = self._made.name
        lines = [f'#include "{name}.h"', ""]
        rows = []
        for reference, (role, member) in enumerate(self.variables):
            struct, start = ROLES[role][2], "NULL"
            if role in ("INPUT", "CONSTANT"):
                start, values = f"start{reference}", ", ".join(map(literal, member.value))
                lines += wrapped(f"static const double {start}[] = {{{values}}};", 0)
            offset = f"offsetof({name}_{struct}, {member.path})" if struct else 0
            rows.append(f"    {{{role}, {offset}, {member.size}, {start}}}, {comment(member.name)}")
        lines += ["", "static const Variable variables[] = {", *rows, "};", ""]
        # The macros come last, as a member may have the name of one.
        lines += [f"#define MODEL(word) {name}_##word", f'#define TOKEN "{self.token}"']
        lines += [f"#define DT {literal(self._made.dt)}", f"#define FINISHED {FINISHED}"]
        return "\n".join([*lines, f"#define FIRST_REQUIRED {FIRST_REQUIRED}", ""])

    def model(self) -> bytes:
        made, step = self._made, repr(self._made.dt)
        root = Element(
            "fmiModelDescription",
            fmiVersion="3.0",
            modelName=made.name,
            instantiationToken=self.token,
            generationTool=f"loopwright {version('loopwright')}",
            variableNamingConvention="flat",
        )
        SubElement(
            root,
            "CoSimulation",
            modelIdentifier=made.name,
            canHandleVariableCommunicationStepSize="true",
            canGetAndSetFMUState="true",
            hasEventMode="true",
            fixedInternalStepSize=step,
        )
        units = SubElement(root, "UnitDefinitions")
        for unit in dict.fromkeys(filter(None, (_unit(member) for _, member in self.variables))):
            SubElement(units, "Unit", name=unit)
        SubElement(SubElement(root, "LogCategories"), "Category", name="logAll")
        SubElement(root, "DefaultExperiment", startTime="0", stepSize=step)
        self._variables(SubElement(root, "ModelVariables"))
        structure = SubElement(root, "ModelStructure")
        numbered = list(enumerate(self.variables))
        inputs = {m.name: str(n) for n, (role, m) in numbered if role == "INPUT"}
        noise = [member.name for member in made.storage.noise.values()]
        outputs = [(str(n), member) for n, (role, member) in numbered if role == "OUTPUT"]
        for reference, member in outputs:
            names = [*made.feedthrough[member.name], *noise]
            direct = " ".join(inputs[name] for name in names if name in inputs)
            SubElement(structure, "Output", valueReference=reference, dependencies=direct)
        for reference, _ in outputs:
            SubElement(structure, "InitialUnknown", valueReference=reference)
        return _text(root)

    def build(self, files: list[str]) -> bytes:
        root = Element("fmiBuildDescription", fmiVersion="3.0")
        configuration = SubElement(root, "BuildConfiguration", modelIdentifier=self._made.name)
        listed = SubElement(configuration, "SourceFileSet", language="C99")
        for file in files:
            SubElement(listed, "SourceFile", name=file)
        return _text(root)

    def _variables(self, parent: Element) -> None:
        taken: set[str] = set()
        for reference, (role, member) in enumerate(self.variables):
            name = printable(member.name)
            while name in taken:
                name += "_"
            taken.add(name)
            causality, variability, _ = ROLES[role]
            attributes = {"causality": causality, "variability": variability, "unit": _unit(member)}
            if role == "CONSTANT":
                reason = self._made.storage.fixed[member.name][1]
                attributes["description"] = f"To change it, export again: {printable(reason)}."
            else:
                remarks = (remark for remark in member.remarks if remark != member.kind.unit)
                attributes["description"] = printable("; ".join(remarks))
            if member.value is not None:
                attributes["start"] = " ".join(map(_number, member.value))
            given = {key: value for key, value in attributes.items() if value}
            variable = SubElement(
                parent, "Float64", {"name": name, "valueReference": str(reference)} | given
            )
            for length in member.kind.shape:
                SubElement(variable, "Dimension", start=str(length))


def _unit(member: Member) -> str:
    return printable(member.kind.unit or "").strip()


def _number(value: float) -> str:
    text = repr(float(value))
    return text if math.isfinite(value) else text.replace("inf", "INF").replace("nan", "NaN")


def _text(root: Element) -> bytes:
    ElementTree.indent(root)
    return ElementTree.tostring(root, "UTF-8", xml_declaration=True)
