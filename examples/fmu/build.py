"""Compile idroop.c with gcc, and pack it as idroop2.fmu and idroop3.fmu beside this file."""

import re
import subprocess
import tempfile
import zipfile
from pathlib import Path

import fmpy

HERE = Path(__file__).parent
HEADERS = Path(fmpy.__file__).parent / "c-code"
PARAMETER = 'causality="parameter" variability="fixed"'
# In the order of their value references: name, role, and value.
VARIABLES = [
    ("omega", 'causality="input"', 'start="0" unit="rad/s"'),
    ("q", 'causality="output" initial="exact"', 'start="0" unit="1"'),
    ("r", PARAMETER, 'start="15"'),
    ("nu", PARAMETER, 'start="0.9"'),
    ("delta", PARAMETER, 'start="6" min="0"'),
]


def description(version):
    if version == 2:
        token, structure = "guid", '<Outputs><Unknown index="2"/></Outputs>'
        form, time = '<ScalarVariable name="{}" valueReference="{}" {}><Real {}/></ScalarVariable>', ""
    else:
        token, structure = "instantiationToken", '<Output valueReference="1"/>'
        form = '<Float64 name="{}" valueReference="{}" {} {}/>'
        time = form.format("time", len(VARIABLES), 'causality="independent"', "")
    variables = "\n".join(form.format(name, number, *rest) for number, (name, *rest) in enumerate(VARIABLES))
    return f"""<?xml version="1.0" encoding="UTF-8"?>
<fmiModelDescription fmiVersion="{version}.0" modelName="idroop" {token}="idroop-example">
<CoSimulation modelIdentifier="idroop" canHandleVariableCommunicationStepSize="true"/>
<UnitDefinitions>
<Unit name="rad/s"><BaseUnit s="-1" rad="1"/></Unit>
<Unit name="1"><BaseUnit/></Unit>
</UnitDefinitions>
<ModelVariables>{variables}{time}</ModelVariables>
<ModelStructure>{structure}</ModelStructure>
</fmiModelDescription>
"""


def unsupported_functions(version, source):
    """An FMU must export every function of the standard. Those that the source leaves out report an error."""
    header = (HEADERS / f"fmi{version}Functions.h").read_text(encoding="utf-8")
    names = set(re.findall(rf"fmi{version}(\w+)TYPE\s+fmi", header))
    missing = sorted(name for name in names if f"fmi{version}{name}(" not in source and f"API({name})(" not in source)
    return "".join(
        f"void *fmi{version}{name}(void) {{ return 0; }}\n"
        if name.startswith("Instantiate")
        else f"int fmi{version}{name}(void) {{ return 3; }}\n"
        for name in missing
    )


def build(version, file, source=None):
    source = source or (HERE / "idroop.c").read_text(encoding="utf-8")
    platform = fmpy.platform if version == 2 else fmpy.platform_tuple
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "model.c").write_text(source, encoding="utf-8")
        Path(folder, "rest.c").write_text(unsupported_functions(version, source), encoding="utf-8")
        flags = ["-shared", "-fPIC", "-Wall", f"-DFMI={version}", f"-I{HEADERS}"]
        subprocess.run(["gcc", *flags, "model.c", "rest.c", "-o", "library", "-lm"], cwd=folder, check=True)
        with zipfile.ZipFile(file, "w") as archive:
            archive.writestr("modelDescription.xml", description(version))
            archive.write(Path(folder, "library"), f"binaries/{platform}/idroop{fmpy.sharedLibraryExtension}")


if __name__ == "__main__":
    for version in (2, 3):
        build(version, HERE / f"idroop{version}.fmu")
