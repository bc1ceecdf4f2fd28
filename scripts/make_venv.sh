#!/usr/bin/env bash
# Makes .venv and installs the package into it, with the given extras: make_venv.sh demos,test
#
# If a DOLFINx 0.11 is importable, .venv looks through to it and pip leaves it alone. Otherwise
# .venv gets the DOLFINx of the extra "wheels". PYTHON names the interpreter to try first.
set -euo pipefail
cd "$(dirname "$0")/.."

has_dolfinx() { "$1" dolfinx_ssnplast/_runtime/environment.py >/dev/null 2>&1; }

can_take_wheels() {
    "$1" -c 'import ensurepip, platform, sys
sys.exit(sys.version_info < (3, 12) or (sys.platform, platform.machine()) != ("linux", "x86_64"))' \
        >/dev/null 2>&1
}

# A shim on PATH can exist and still fail, so each candidate is run before it is trusted.
candidates() {
    printf '%s\n' ${PYTHON:+"$PYTHON"} python3 python python3.12 python3.13 python3.14
    printf '%s\n' "${PYENV_ROOT:-$(pyenv root 2>/dev/null || echo "$HOME/.pyenv")}"/versions/3.1[2-4]*/bin/python
}

first() {
    while read -r python; do
        if "$1" "$python"; then echo "$python" && return; fi
    done < <(candidates)
    return 1
}

if [ ! -e .venv/ready ]; then
    if python=$(first has_dolfinx); then
        echo "Using the DOLFINx of $("$python" -c 'import sys; print(sys.executable)')"
        "$python" -m venv .venv || "$python" -m venv --without-pip .venv
        # --system-site-packages would miss a DOLFINx that is itself in a virtual environment.
        site=$(.venv/bin/python -c 'import sysconfig; print(sysconfig.get_path("purelib"))')
        "$python" - >"$site/zz_host.pth" <<'END'
import pathlib, sys
print(f"import site; [site.addsitedir(path) for path in {[p for p in sys.path if p]}]")
# The wheel of mpi4py looks for the MPI library under the prefix, which .venv changes. It takes a
# file under any name, or a folder; the empty entry at the end stands for the system's own folders.
folder = pathlib.Path(sys.prefix, "lib")
found = [*folder.glob("libmpi.so*"), *folder.glob("libmpi.dylib"), *folder.glob("libmpi.*.dylib")]
places = ":".join(map(str, [*sorted(found), folder, ""]))
print(f"import os; os.environ.setdefault('MPI4PY_LIBMPI', {places!r})")
END
        beside=$("$python" -c 'import os, sys; print(os.path.dirname(sys.executable))')
        if mpirun=$(PATH="$beside:$PATH" command -v mpirun); then
            printf '#!/bin/sh\nexec "%s" "$@"\n' "$mpirun" >.venv/bin/mpirun
            chmod +x .venv/bin/mpirun
        fi
    elif python=$(first can_take_wheels); then
        echo "Installing DOLFINx from wheels, for $("$python" --version)"
        "$python" -m venv .venv
        .venv/bin/python -m pip install --quiet -e ".[wheels]"
    else
        echo "Found neither a real-valued DOLFINx 0.11 nor a Python that its wheels run on." >&2
        echo "Install DOLFINx (conda install -c conda-forge fenics-dolfinx=0.11 petsc4py), or on" >&2
        echo "Linux x86-64 a Python >= 3.12 with its venv module and headers, and a C compiler." >&2
        exit 1
    fi
    touch .venv/ready
fi
.venv/bin/python -m pip install --quiet -e ".[$1]"
