"""Exporting an FMU with OpenModelica."""

import os
import re
import shutil
import tempfile
import warnings
import zipfile
from collections.abc import Mapping
from pathlib import Path

from cosim.modelica import table_files
from cosim.modelica.omc import SCRIPT, LocalOmc, Omc, TimeLimitError
from cosim.modelica.sources import Sources, class_name, modelica_path
from cosim.modelica.standard_library import GET_MSL
from cosim.support.errors import InputError, RunError

# Without CVODE, Co-Simulation takes one Euler step for each call. The second flag packs its library into the FMU.
_FLAGS = "--fmiFlags=s:cvode --fmuRuntimeDepends=modelica"
MENDS = Path(__file__).with_name("mend_runtime.cmake")
COPIES = "cosim-sources"
_WRAPPER = "cosim-parameters.mo"
_MOST_LINES = 60
_PRINT_MESSAGES = "messages := getErrorString(); print(messages);"
"""In one call, as print(getErrorString()), the back end's errors get lost."""
_LOAD_RESOURCE = (
    "within ModelicaServices.ExternalReferences; function loadResource input String uri; output String fileReference; "
    "algorithm fileReference := OpenModelica.Scripting.uriToFilename(uri); "
    "annotation(__OpenModelica_EarlyInline=true); end loadResource;"
)
"""The Standard Library as it is released leaves this function to each tool."""
_MESSAGE = re.compile(r"^(?=(?:\[[^\n]*?\] )?(?:Notification|Warning|Error): )", re.MULTILINE)
_IDLE = re.compile(
    r"package index|curl error|index\.json|ModelicaServices does not appear to be patched", re.IGNORECASE
)
"""The script needs no download, and patches that library itself."""


def export(omc: Omc, sources: Sources, modifications: Mapping[str, str], target: Path, timeout: float) -> None:
    """Write the FMU to `target`.

    omc works on copies in a plain folder: it reads only UTF-8 unasked, and passes paths to a shell without escaping.
    """
    subject = f"{sources.roots[0]}: OpenModelica"
    with tempfile.TemporaryDirectory(prefix="cosim-omc-", ignore_cleanup_errors=True) as scratch:
        folder = Path(scratch)
        model, files = sources.model, _copy(sources, folder)
        if modifications:
            model = f"{target.stem}_modified"
            (folder / _WRAPPER).write_text(_wrapper(model, sources.model, modifications), encoding="utf-8")
            files.append(_WRAPPER)
        search_path = modelica_path() if isinstance(omc, LocalOmc) else []
        script = _script(model, target.stem, files, sources.installed, search_path)
        (folder / SCRIPT).write_text(script, encoding="utf-8")
        shutil.copyfile(MENDS, folder / MENDS.name)
        try:
            status, printed = omc.run(folder, target.name, timeout)
        except TimeLimitError as error:
            message = f"{subject} did not export {sources.model} in {timeout:g} s. Allow more with --timeout."
            raise RunError(f"{message}\n{_readable(error.printed, sources)}".strip()) from None

        told = [message for message in _MESSAGE.split(printed) if not _IDLE.search(message)]
        fmu, printed = folder / target.name, "".join(told)
        messages = _readable(printed, sources)
        if status != 0 or not fmu.is_file() or not fmu.stat().st_size:  # omc exits with 0 after a failed command
            if re.search(r"(^|\] )Error: ", printed, re.MULTILINE) and "Error building simulator" not in printed:
                lacks_msl = re.search(
                    r"(Class|Variable|Base class|package) Modelica\b.* (not found|using MODELICAPATH)", printed
                )
                advice = (
                    f"\nThe Standard Library was not found. {GET_MSL}"
                    if lacks_msl and "Modelica" not in map(class_name, sources.roots)
                    else ""
                )
                raise InputError(f"{subject} refuses {sources.model}:\n{messages}{advice}")
            message = f"{subject} wrote no FMU (exit status {status}). Check the tools with `cosim doctor`."
            raise RunError(f"{message}\n{messages}".strip())
        remarks = _check(fmu, subject)
        if serious := [message for message in told if re.match(r"(\[.*?\] )?(Warning|Error): ", message)]:
            remarks.insert(0, _readable("".join(serious), sources))
        if remarks:
            warnings.warn("\n".join([f"{subject} exported {sources.model}, with remarks:", *remarks]), stacklevel=1)
        shutil.copyfile(fmu, target)


def _copy(sources: Sources, folder: Path) -> list[str]:
    """Copy each root into a folder of its own, and list the files to load: libraries before what uses them."""
    to_load: list[str] = []
    every_text, tables = table_files.with_table_files(sources)
    for number, root in enumerate(sources.roots):
        place = Path(COPIES, str(number))
        texts = {file: text for file, text in every_text.items() if file.is_relative_to(root)}
        for file in (*texts, *sources.resources(root)):
            copy = folder / place / file.relative_to(root.parent)
            copy.parent.mkdir(parents=True, exist_ok=True)
            copy.write_bytes(texts[file].encode() if file in texts else file.read_bytes())
        to_load.insert(0, (place / root.name / ("package.mo" if root.is_dir() else "")).as_posix())
    package = Path(COPIES, table_files.PACKAGE)
    for table, name in tables.items():
        (folder / package / name).parent.mkdir(parents=True)
        shutil.copyfile(table, folder / package / name)
    if tables:
        (folder / package / "package.mo").write_text(f"package {package.name} end {package.name};", encoding="utf-8")
        to_load.insert(0, (package / "package.mo").as_posix())
    return to_load


def _wrapper(name: str, model: str, modifications: Mapping[str, str]) -> str:
    """A modifier reaches structural and nested parameters, and a wrong name in it is an error."""
    modifiers = ", ".join(f"{parameter}={value}" for parameter, value in modifications.items())
    return f"model {name} extends {model}({modifiers}); end {name};\n"


def _script(model: str, prefix: str, files: list[str], installed: Mapping[str, str], search_path: list[Path]) -> str:
    """Class names cannot be quoted, and have been checked to be plain."""
    calls = [f"setCommandLineOptions({_quoted(_FLAGS)})"]
    if search_path:
        folders = "".join(f"{folder.as_posix()}{os.pathsep}" for folder in search_path)
        calls.append(f"setModelicaPath({_quoted(folders)} + getModelicaPath())")
    calls += [f"loadModel({name}, {{{_quoted(version or 'default')}}})" for name, version in installed.items()]
    calls += [f"loadFile({_quoted(file)})" for file in files]
    options = f'version="2.0", fmuType="me_cs", fileNamePrefix={_quoted(prefix)}, platforms={{"static"}}'
    lines = [
        "echo(false);",
        *(f"if not {call} then {_PRINT_MESSAGES} exit(1); end if;" for call in calls),
        f'setEnvironmentVar("CMAKE_TOOLCHAIN_FILE", cd() + "/{MENDS.name}");',
        f"if isPackage(ModelicaServices) then loadString({_quoted(_LOAD_RESOURCE)}, merge=true); end if;",
        f"buildModelFMU({model}, {options});",
        _PRINT_MESSAGES,
    ]
    return "\n".join(lines) + "\n"


def _quoted(text: str) -> str:
    for plain, escaped in (("\\", r"\\"), ('"', r"\""), ("\n", r"\n"), ("\r", r"\r")):
        text = text.replace(plain, escaped)
    return f'"{text}"'


def _readable(printed: str, sources: Sources) -> str:
    """The compiler's messages, with the user's files in place of the copies. A long build log loses its middle."""
    start = r"(?:(?<=\[)[^\[\]\n]*/|[^\s\[\"']*/)?"
    printed = re.sub(rf"{start}{COPIES}/(\d+)/", lambda m: str(sources.roots[int(m[1])].parent) + os.sep, printed)
    printed = re.sub(rf"\[{start}{re.escape(_WRAPPER)}[^\]]*\]", "[the parameters given]", printed)
    lines = re.sub(r":(writable|readonly)\]", "]", printed).splitlines()
    if len(lines) > _MOST_LINES:
        lines[_MOST_LINES // 2 : -_MOST_LINES // 2] = [f"... {len(lines) - _MOST_LINES} more lines ..."]
    return "\n".join(lines)


def _check(fmu: Path, subject: str) -> list[str]:
    """Refuse an FMU that is not what was asked for, and list the lesser faults of one that is."""
    import fmpy
    from fmpy.validation import validate_fmu

    invalid = f"{subject} wrote an FMU that is not valid"
    try:
        with zipfile.ZipFile(fmu) as archive:
            names = archive.namelist()
            has_cvode = any(b"cvode" in archive.read(name) for name in names if name.endswith("_flags.json"))
            if damaged := archive.testzip():
                raise zipfile.BadZipFile(f"{damaged} is damaged")
        description = fmpy.read_model_description(str(fmu), validate=False)
    except Exception as error:
        raise RunError(f"{invalid}: {error}. Check its installation.") from error
    if description.fmiVersion != "2.0" or not (description.modelExchange and description.coSimulation):
        raise RunError(f"{invalid}: it is not FMI 2.0 with both interfaces. Check the model's __OpenModelica options.")
    binary = re.compile(rf"binaries/(\w+)/{re.escape(description.coSimulation.modelIdentifier)}\.(so|dll|dylib)")
    platforms = [match[1] for name in names if (match := binary.fullmatch(name))]
    if not platforms:
        raise RunError(f"{invalid}: it has no binary. Check the tools with `cosim doctor`.")

    # It often leaves initial unknowns and discrete outputs unlisted. Those are then taken to depend on every input.
    problems = [each for each in validate_fmu(str(fmu)) if not re.search("InitialUnkn|Structure/Outputs", each)]
    remarks = [f"FMPy's validation: {problem.splitlines()[0]}" for problem in problems[:5]]
    if fmpy.platform not in platforms:
        remarks.append(f"The FMU is for {platforms[0]}, and does not run here. Run it in the image.")
    if not has_cvode:
        remarks.append("The FMU has no CVODE for Co-Simulation. Run it as Model Exchange.")
    return remarks
