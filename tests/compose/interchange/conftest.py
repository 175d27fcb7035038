import subprocess

import numpy as np
import pytest

from loopwright.compose.interchange.toolchain import compiler

STRICT = ["-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror"]
SANITIZERS = ["-g", "-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]


@pytest.fixture(scope="session")
def run_c():
    """Build exported code with the body of a `main`, allowing no warning. Gives what it prints."""
    if compiler() is None:
        pytest.skip("needs a C compiler")

    def run(code, body, flags=(), sanitize=False):
        folder, name = code.source.parent, code.source.stem
        (folder / "main.c").write_text(
            f'#include <math.h>\n#include <stdio.h>\n#include "{name}.h"\n'
            f"static {name}_state s; static {name}_parameters p;\n"
            f"{name}_inputs in; {name}_outputs out;\n"
            f"int main(void) {{ {name}_defaults(&p); {name}_init(&s, &p);\n{body}\nreturn 0; }}\n"
        )
        options = [*STRICT, *flags, *(SANITIZERS if sanitize else ())]
        command = [*compiler(), *options, "main.c", code.source.name, "-o", "main", "-lm"]
        for words in (command, [folder / "main"]):
            environment = {"ASAN_OPTIONS": "detect_leaks=0"} if words is not command else None
            done = subprocess.run(
                words, cwd=folder, capture_output=True, text=True, env=environment
            )
            assert (done.returncode, done.stderr) == (0, ""), done.stderr[:1500]
        return np.array([line.split() for line in done.stdout.splitlines()], dtype=float)

    return run
