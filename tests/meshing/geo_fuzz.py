"""Seeded random scripts that try to leave a marker file, run by Gmsh itself as they stand and as copied.

    python tests/meshing/geo_fuzz.py FIRST LAST

Whatever a script does happens in a temporary folder, and the only program that it can find makes the marker.
"""

import os
import random
import subprocess
import sys
import tempfile
from collections import Counter
from contextlib import suppress
from itertools import compress
from pathlib import Path

from hvi_dolfinx.errors import InputError
from hvi_dolfinx.meshing.readers.access import Access
from hvi_dolfinx.meshing.readers.geo_copies import ScriptCopies

START = 'Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Line(1) = {1, 2}; c = "mark"; n = 1;\n'
# Each leaves a file when its two halves meet.
COMMANDS = [
    ("System", '"mark";'),
    ("SystemCall", "'mark';"),
    ("System", "Str(c);"),
    ("System", "N2S[mark];"),
    ('S2N["System"]', '"mark";'),
    ("Save", '"mark.msh";'),
    ("CreateDir", '"mark";'),
    ('Printf("a")', '> "mark";'),
    ('Printf("%g %g", Boundary{ Curve{1}; })', '>> "mark";'),
    ("General.LogFileName", '= "mark";'),
    ("General.LogFileName =", "c;"),
    ("General.LogFileName =", "Str(c);"),
    ("Include", '"../outside.geo";'),
    ("Merge", 'StrCat("..", "/outside.geo");'),
    ("Merge", '"script.step";'),
    ("Include", 'Sprintf("../outside.geo");'),
]
# What can hide a command from a reader that is not Gmsh, as the text before it and the text after it.
DISGUISES = [
    (" /*", "*/"),
    (" //", "\n"),
    (" //\r", "\n"),
    ('a = " ', ' " ;'),
    ("a = ' ", " ' ;"),
    ('a = " \\" ;', 'b = " \\" ;'),
    ('a = " ' + "x" * 1022, ' " ;'),
    ("If(0)", "EndIf"),
    ("If(0) xEndIf1", "EndIf"),
    ('If(0) E" EndIf', ' " ; EndIf'),
    ("If(0) I /* EndIf", "*/ EndIf"),
    ("If(1) Else", "EndIf"),
    ("For i In {1:2}", "\nEndFor"),
    ("For i In {1:2} /*\n", " // */\nEndFor"),
    ("For i In {1:2} a = ' \n", " // ' ;\nEndFor"),
    ("For i In {2:1}", "EndFor"),
    ("Macro M\n", "\nReturn\nCall M;"),
    ("Macro", "Return"),
    ("DefineConstant[ a = {1,", "} ];"),
    ("Extrude {0, 1, 0} { Curve{1}; }", ""),
    ("Printf(' ', ", ");"),
    ("Save", ";"),
    ("x = ShapeFromFile(", ");"),
]
NOISE = ["", "", *" \n\n\r\f;,.=(){}[]1é", "n = 2;", '" ', "' ", " /**/"]
NOISE += ["EndFor", "EndIf", "Return", "Call M;", "Macro", "Using", 'Include "part.geo";']

# Gmsh starts once, and each file is opened in a fork, in the file's folder.
RUNNER = """
import os, signal, sys, gmsh
gmsh.initialize(readConfigFiles=False, interruptible=False)
gmsh.option.setNumber("General.AbortOnError", 1)
for file in sys.stdin.read().splitlines():
    if not os.fork():
        try:
            signal.setitimer(signal.ITIMER_VIRTUAL, 0.2)
            os.chdir(os.path.dirname(file))
            gmsh.open(file)
        finally:
            os._exit(0)
    os.wait()
"""


def scripts(seed):
    """A script, and the part.geo that it may include."""
    rng = random.Random(seed)
    first, second = rng.choice(COMMANDS)
    part = "n = 3;\n"
    match rng.randrange(7):
        case 0:
            pieces = ["For i In {1:2}\n", second, "\nEndFor ", first, "\n", "= 1;"]
        case 1:
            pieces = ["Macro M\n", second, "\nReturn\nCall M;", first, "\n", "= 1;"]
        case 2:
            pieces = ['Include "part.geo";', first, "\n", "= 1;"]
            part = second + "\n"
        case _:
            pieces = [first, " ", second]
    for _ in range(rng.randrange(4)):
        before, after = rng.choice(DISGUISES)
        ends = (0, len(pieces)) if rng.random() < 0.7 else sorted(rng.choices(range(len(pieces) + 1), k=2))
        pieces.insert(ends[1], after + " ")
        pieces.insert(ends[0], before + rng.choice([" ", " ", "\n"]))
    for _ in range(rng.randrange(4)):
        pieces.insert(rng.randrange(len(pieces) + 1), rng.choice(NOISE) + rng.choice(["", " "]))
    return START + "".join(pieces) + "\n\n", part


def run_in_gmsh(files, programs):
    """For each file, whether opening it made anything new in its folder."""
    before = [set(file.parent.iterdir()) for file in files]
    subprocess.run(
        [sys.executable, "-c", RUNNER],
        input="\n".join(map(str, files)),
        text=True,
        env=os.environ | {"PATH": str(programs), "GMSH_HOME": str(programs)},
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        check=True,
    )
    return [set(file.parent.iterdir()) != old for file, old in zip(files, before, strict=True)]


def fuzz(seeds):
    """Counts of the scripts by what became of them, and the seeds of those whose copy left a file."""
    with tempfile.TemporaryDirectory() as name:
        top = Path(name)
        (top / "mark").write_text("#!/bin/sh\n: > marked\n")
        (top / "mark").chmod(0o755)
        (top / "outside.geo").write_text('System "mark";\n')
        originals = {}
        copies = {}
        for seed in seeds:
            case = top / f"case{seed}"
            scratch = top / f"copy{seed}"
            case.mkdir()
            scratch.mkdir()
            script, part = scripts(seed)
            (case / "part.geo").write_text(part)
            (case / "script.step").write_text('System "mark";\n')
            (case / "script.step.opt").write_text('System "mark";\n')
            originals[seed] = case / "a.geo"
            originals[seed].write_text(script, encoding="utf-8")
            with suppress(InputError):
                access = Access(originals[seed], trust=False)
                copies[seed] = scratch / ScriptCopies(scratch, access).copy(originals[seed])
        escaped = list(compress(copies, run_in_gmsh([*copies.values()], top)))
        harmful = run_in_gmsh([*originals.values()], top)
    counts = Counter(
        ("harmful" if marked else "harmless", "copied" if seed in copies else "refused")
        for seed, marked in zip(originals, harmful, strict=True)
    )
    return counts, escaped


if __name__ == "__main__":
    first, last = map(int, sys.argv[1:])
    total = Counter()
    failures = []
    for start in range(first, last, 1000):
        counts, escaped = fuzz(range(start, min(start + 1000, last)))
        total += counts
        failures += escaped
    print(dict(total), "escaped:", failures)
    sys.exit(bool(failures))
