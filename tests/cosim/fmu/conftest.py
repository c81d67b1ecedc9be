"""The probe: an FMU that misbehaves on request. Its C is tests/data/probe.c."""

import functools
import tempfile
import zipfile
from pathlib import Path

import fmpy
import pytest

import cosim
from cosim.native import LIBRARY_SUFFIX, compile_files

BEHAVIOURS = (
    "plain euler discards stops_short refuses returns_early terminates fails segfaults aborts exits hangs "
    "talks freezes moves cannot_save"
)
OUTPUT, DISCRETE, FIXED = 'causality="output"', 'variability="discrete"', 'causality="parameter" variability="fixed"'
BY_SIZE = '<Dimension valueReference="16"/>'
VARIABLES = [  # in the order of their references: name, type, attributes of the variable and of its type
    ("x", "Real", f'{OUTPUT} initial="exact"', 'start="0" unit="m"'),
    ("der(x)", "Real", "", 'derivative="FIRST"'),
    ("u", "Real", 'causality="input"', 'start="1" unit="m"'),
    ("k", "Real", 'causality="parameter" variability="tunable"', 'start="1" min="0"'),
    ("echo", "Real", OUTPUT, 'min="-100" max="100"'),
    ("clock", "Real", OUTPUT, ""),
    ("at", "Real", FIXED, 'start="2"'),
    ("sampled", "Real", f"{OUTPUT} {DISCRETE}", ""),
    ("limit", "Real", FIXED, 'start="0.3"'),
    ("behaviour", "Enumeration", FIXED, 'start="1" declaredType="Behaviour"'),
    ("n_in", "Integer", f'causality="input" {DISCRETE}', 'start="0"'),
    ("n_out", "Integer", f"{OUTPUT} {DISCRETE}", ""),
    ("flag_in", "Boolean", f'causality="input" {DISCRETE}', 'start="false"'),
    ("flag_out", "Boolean", f"{OUTPUT} {DISCRETE}", ""),
    ("text_in", "String", f'causality="input" {DISCRETE}', 'start="idle"'),
    ("text_out", "String", f"{OUTPUT} {DISCRETE}", ""),
]
FMI3_VARIABLES = f"""
<Int32 name="size" valueReference="16" causality="structuralParameter" variability="fixed" start="2" max="8"/>
<Float32 name="v" valueReference="17" causality="input" start="0">{BY_SIZE}</Float32>
<Float64 name="gains" valueReference="18" {FIXED} start="1 1">{BY_SIZE}</Float64>
<Float64 name="w" valueReference="19" {OUTPUT}>{BY_SIZE}</Float64>
<UInt8 name="small" valueReference="20" causality="input" start="0"/><Int64 name="big" valueReference="21" {OUTPUT}/>
<Float64 name="time" valueReference="99" causality="independent"/>"""
OUTPUTS = {0: [], 4: [2], 5: [], 7: [], 11: [10], 13: [12], 15: None}
UNITS = '<UnitDefinitions><Unit name="m"><BaseUnit m="1"/></Unit></UnitDefinitions>'
ITEMS = "".join(f'<Item name="{name}" value="{number}"/>' for number, name in enumerate(BEHAVIOURS.split(), 1))


def _outputs(tag, first):
    for place, needs in OUTPUTS.items():
        listed = "" if needs is None else f'dependencies="{" ".join(str(need + first) for need in needs)}"'
        yield f'<{tag}="{place + first}" {listed}/>'


def _fmi2_description():
    flags = 'modelIdentifier="probe" canGetAndSetFMUstate="true" canSerializeFMUstate="true"'
    variables = "\n".join(
        f'<ScalarVariable name="{name}" valueReference="{n}" {outer}><{kind} {inner}/></ScalarVariable>'
        for n, (name, kind, outer, inner) in enumerate(VARIABLES)
    )
    return f"""<fmiModelDescription fmiVersion="2.0" modelName="probe" guid="token" generationTool="tests">
<ModelExchange {flags}/>\n<CoSimulation {flags} canHandleVariableCommunicationStepSize="true"/>\n{UNITS}
<TypeDefinitions><SimpleType name="Behaviour"><Enumeration>{ITEMS}</Enumeration></SimpleType></TypeDefinitions>
<ModelVariables>{variables.replace("FIRST", "1")}</ModelVariables>
<ModelStructure><Outputs>{"".join(_outputs("Unknown index", 1))}</Outputs>
<Derivatives><Unknown index="2"/></Derivatives></ModelStructure></fmiModelDescription>"""


def _fmi3_description():
    flags = 'modelIdentifier="probe" canGetAndSetFMUState="true" canSerializeFMUState="true"'
    kinds = {"Real": "Float64", "Integer": "Int32"}
    variables = "\n".join(
        f'<{kinds.get(kind, kind)} name="{name}" valueReference="{n}" {outer} {inner}/>'
        for n, (name, kind, outer, inner) in enumerate(VARIABLES)
    ).replace('start="idle"/>', '><Start value="idle"/></String>')
    return f"""<fmiModelDescription fmiVersion="3.0" modelName="probe" instantiationToken="token"
generationTool="tests">
<ModelExchange {flags} needsCompletedIntegratorStep="true"/>
<CoSimulation {flags} canHandleVariableCommunicationStepSize="true"/>\n{UNITS}
<TypeDefinitions><EnumerationType name="Behaviour">{ITEMS}</EnumerationType></TypeDefinitions>
<ModelVariables>{variables.replace("FIRST", "0")}{FMI3_VARIABLES}</ModelVariables>
<ModelStructure>{"".join(_outputs("Output valueReference", 0))}
<Output valueReference="19"/><Output valueReference="21"/>
<ContinuousStateDerivative valueReference="1"/></ModelStructure></fmiModelDescription>"""


@pytest.fixture(scope="session")
def probe_binary(data, tmp_path_factory):
    @functools.cache
    def compiled(fmi):
        library = tmp_path_factory.mktemp("probe") / f"probe{LIBRARY_SUFFIX}"
        compile_files([data / "probe.c"], library, [f"-DFMI={fmi}"])
        return library.read_bytes()

    return compiled


@pytest.fixture
def probe(probe_binary):
    """Writes the FMU, with `edits` made to its description, and with `files` added or, as None, left out."""

    def write(fmi=2, edits=None, files=None, name="probe.fmu"):
        description = _fmi2_description() if fmi == 2 else _fmi3_description()
        for old, new in (edits or {}).items():
            assert old in description
            description = description.replace(old, new)
        folder = fmpy.platform if fmi == 2 else fmpy.platform_tuple
        files = {"modelDescription.xml": description, "binary": probe_binary(fmi), **(files or {})}
        with zipfile.ZipFile(name, "w", zipfile.ZIP_DEFLATED) as archive:
            for entry, content in files.items():
                if content is not None:
                    archive.writestr(
                        f"binaries/{folder}/probe{LIBRARY_SUFFIX}" if entry == "binary" else entry, content
                    )
        return Path(name)

    return write


@pytest.fixture(params=[2, 3], ids=["FMI 2", "FMI 3"])
def fmi(request):
    return request.param


@pytest.fixture(params=["cs", "me"])
def interface(request):
    return request.param


@pytest.fixture
def simulate():
    """Four steps of a second, with the probe's behaviour."""

    def run(fmu, behaviour="plain", parameters=None, **options):
        options = {"step": 1, "duration": 4, "output": "run.h5", "overwrite": True, **options}
        return cosim.simulate(fmu, parameters={"behaviour": behaviour, **(parameters or {})}, **options)

    return run


@pytest.fixture(autouse=True)
def scratch(tmp_path, tmp_path_factory, monkeypatch):
    """The temporary folder. Every test here must leave it empty, and the working directory as it was."""
    folder = tmp_path_factory.mktemp("scratch")
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    monkeypatch.setenv("TMPDIR", str(folder))
    yield folder
    assert list(folder.iterdir()) == []
    assert Path.cwd() == tmp_path
