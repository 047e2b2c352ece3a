#!/usr/bin/env bash
# Runs a Windows Python under Wine, with this checkout and its test tools, and sets that up on first use.
#
#   scripts/wine_python.sh -m opmlive demo
#
# It needs micromamba, and Debian's wine, wine64 and gcc-mingw-w64-x86-64-win32. OPMLIVE_WINE names its folder.
set -euo pipefail
project=$(realpath "$(dirname "$0")/..")
folder=$(realpath -m "${OPMLIVE_WINE:-${XDG_CACHE_HOME:-$HOME/.cache}/opmlive-wine}")
packages=$folder/env/Lib/site-packages

export WINEPREFIX=$folder/prefix WINEDEBUG=-all WINEPATH="Z:$folder/env;Z:$folder/env/Library/bin"
export PYTHONPYCACHEPREFIX=Z:$folder/bytecode # compiled tests hold their paths, which differ from Linux's
# NumPy needs functions that Wine 8's own C library lacks. Nothing needs .NET or a browser, which Wine would download.
export WINEDLLOVERRIDES='ucrtbase=n,b;mscoree=;mshtml=;winemenubuilder.exe='

install_python() {
    rm -rf "$folder/env" "$folder/installed.toml"
    CONDA_OVERRIDE_WIN=10 micromamba create -q -y -p "$folder/env" --platform win-64 -c conda-forge python=3.11
    python3 -m venv "$folder/uv" # pip judges markers by the machine that it runs on, so uv chooses the wheels
    "$folder/uv/bin/pip" -q install uv
    wine winecfg -v win10
    # Wheels built from Rust, such as pydantic's, take random numbers from a library that Wine 8 lacks.
    x86_64-w64-mingw32-gcc -shared -x c -o "$folder/env/bcryptprimitives.dll" - -ladvapi32 <<END
unsigned char SystemFunction036(void *, unsigned);
__declspec(dllexport) int ProcessPrng(void *bytes, unsigned long long count) { return SystemFunction036(bytes, count); }
END
}

install() {
    "$folder/uv/bin/uv" pip install -q --native-tls --python-platform x86_64-pc-windows-msvc --python-version 3.11 \
        --python "$folder/uv/bin/python" --target "$packages" "$@"
}

install_packages() {
    # A dependency without a Windows wheel fails here, as it would for a user without a compiler.
    install --only-binary :all: -r "$project/pyproject.toml" --extra bids --extra fieldline --extra qzfm
    install --reinstall-package opmlive "$project[dev]"
    rm -r "$packages"/opmlive{,_configs,_drivers} # the checkout's own take their place
    echo "Z:$folder/checkout" >"$packages/checkout.pth"
    cp "$project/pyproject.toml" "$folder/installed.toml"
}

for tool in micromamba wine x86_64-w64-mingw32-gcc; do
    command -v $tool >/dev/null || { echo "$tool is missing. The top of $0 says what to install." >&2 && exit 1; }
done
mkdir -p "$folder/checkout"
[ -e "$folder/env/bcryptprimitives.dll" ] || install_python
cmp -s "$project/pyproject.toml" "$folder/installed.toml" || install_packages
for pair in opmlive:opmlive opmlive_configs:configs opmlive_drivers:drivers; do
    ln -sfn "$project/${pair#*:}" "$folder/checkout/${pair%:*}"
done
# Under Wine 8, Python cannot start with its output sent to a file. A terminal or a pipe will do.
[ -t 1 ] && [ -t 2 ] && exec wine "$folder/env/python.exe" "$@"
wine "$folder/env/python.exe" "$@" </dev/null 2> >(cat >&2) | cat
