"""A scripted stand-in for omc, and under the names docker and podman for a container engine. It is not OpenModelica.

It reads the export script strictly, and then does what STAND_IN says. Its FMU is the built-in compiler's, made from
the files that the script loads. Each call is a line of JSON in the file STAND_IN_CALLS.
"""

import fcntl
import json
import os
import re
import subprocess
import sys
import time
import zipfile
from pathlib import Path

STRING = r'"((?:[^"\\]|\\.)*)"'
BEHAVIOUR = os.environ.get("STAND_IN", "success")
VERSION = os.environ.get("STAND_IN_VERSION", "OpenModelica stand-in 1")


def record(**call):
    with Path(os.environ["STAND_IN_CALLS"]).open("a", encoding="utf-8") as calls:
        print(json.dumps(call), file=calls)


def unquoted(text):
    return re.sub(r"\\(.)", lambda match: {"n": "\n", "r": "\r"}.get(match[1], match[1]), text)


def omc(argument):
    if argument == "--version":
        print(VERSION)
        sys.exit(127 if BEHAVIOUR == "broken" else 0)
    script = Path(argument).read_text(encoding="utf-8")
    files = [Path(unquoted(name)).absolute() for name in re.findall(rf"not loadFile\({STRING}\) then", script)]
    assert len(files) == script.count("not loadFile("), script
    assert all(file.is_file() for file in files), files
    model, prefix = re.search(rf"^buildModelFMU\(([\w.]+), .*fileNamePrefix={STRING}", script, re.MULTILINE).groups()
    present = {file.as_posix(): file.read_text(encoding="utf-8") for file in Path().rglob("*") if file.is_file()}
    record(tool="omc", script=script, files=present, folder=str(Path.cwd()))

    if BEHAVIOUR == "compile error":
        print(f"[{files[-1]}:3:5-3:9:writable] Error: Variable nowhere not found in scope {model}.")
    elif BEHAVIOUR == "no C compiler":
        print("Error: Error building simulator. Build log: cmd: cmake ..", *range(500), "clang: not found", sep="\n")
    elif BEHAVIOUR == "hang":
        lock = os.open(os.environ["STAND_IN_CALLS"] + ".lock", os.O_CREAT | os.O_RDWR)
        fcntl.flock(lock, fcntl.LOCK_EX)  # held until this process and its child have both ended
        subprocess.Popen([sys.executable, "-c", "import time; time.sleep(60)"], pass_fds=[lock])
        print("Notification: still at work", flush=True)
        time.sleep(60)
    elif BEHAVIOUR == "not a zip":
        Path(f"{prefix}.fmu").write_text("half a file")
    elif BEHAVIOUR != "no output":
        write_fmu(Path(f"{prefix}.fmu"), model, files, has_cvode="--fmiFlags=s:cvode" in script)
        if BEHAVIOUR == "warning":
            print("Warning: The initial conditions are not fully specified.")
        sys.exit(139 if BEHAVIOUR == "crash" else 0)


def write_fmu(target, model, files, has_cvode):
    import cosim

    built = cosim.build(files[-1], model=model, libraries=files[:-1], compiler="builtin")
    with zipfile.ZipFile(built) as source, zipfile.ZipFile(target, "w") as fmu:
        text = source.read("modelDescription.xml").decode()
        text = re.sub('generationTool=".*?"', f'generationTool="{VERSION}"', text)
        if BEHAVIOUR == "one interface":
            text = re.sub("<CoSimulation .*?/>", "", text)
        if BEHAVIOUR == "undefined units":
            text = re.sub("<UnitDefinitions>.*</UnitDefinitions>", "", text, flags=re.DOTALL)
        fmu.writestr("modelDescription.xml", text)
        for name in source.namelist():
            if name.startswith("binaries/") and BEHAVIOUR != "no binary":
                platform = "elsewhere" if BEHAVIOUR == "other platform" else name.split("/")[1]
                fmu.writestr(f"binaries/{platform}/{Path(name).name}", source.read(name))
        if has_cvode and BEHAVIOUR != "no CVODE":
            fmu.writestr(f"resources/{target.stem}_flags.json", '{"s": "cvode"}')


def engine(name, arguments):
    """Its container is a plain process that finds the stand-in omc in the folder STAND_IN_IMAGE."""
    record(tool=name, arguments=arguments)
    if arguments[0] == "image":
        if name not in os.environ.get("STAND_IN_HAS_IMAGE", name):
            sys.exit(f"Error: No such image: {arguments[-1]}")
        print("sha256:" + VERSION.encode().hex()[::-1])
    elif arguments[0] == "run":
        os.environ["PATH"] += os.pathsep + os.environ["STAND_IN_IMAGE"]
        os.execvp("sh", ["sh", *arguments[arguments.index("-c") :]])


if __name__ == "__main__":
    if sys.argv[1] == "omc":
        omc(*sys.argv[2:])
    else:
        engine(sys.argv[1], sys.argv[2:])
