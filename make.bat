@echo off
rem What the Makefile does, for Windows: .\make demo, .\make test or .\make docs. Further words are passed on.
setlocal
cd /d "%~dp0"
set "PYTHON=.venv\Scripts\python.exe"
set "PACKAGE=.[dev]"
set "STAMP=.venv\dev"
set "COMMAND="
if "%~1"=="test" set "COMMAND=pytest -n 3 --dist worksteal"
if "%~1"=="docs" set "COMMAND=mkdocs build"
if "%~1"=="demo" set "COMMAND=opmlive demo"
if "%~1"=="demo" set "PACKAGE=."
if "%~1"=="demo" set "STAMP=.venv\runtime"
if not defined COMMAND (
    echo Choose one of: .\make demo, .\make test, .\make docs
    exit /b 2
)

if not exist %PYTHON% py -3 -m venv .venv 2>nul
if not exist %PYTHON% python -m venv .venv
if not exist %PYTHON% (
    echo Python 3.11 or later is missing. Install it from python.org, and try again.
    exit /b 1
)

rem The stamp is a copy of the pyproject.toml that was installed.
if not exist %STAMP% goto install
%PYTHON% -c "import filecmp, sys; sys.exit(not filecmp.cmp(*sys.argv[1:], False))" pyproject.toml %STAMP%
if not errorlevel 1 goto run

:install
%PYTHON% -m pip install --quiet --editable "%PACKAGE%"
if errorlevel 1 exit /b 1
copy /y /b pyproject.toml %STAMP% >nul

:run
%PYTHON% -m %COMMAND% %2 %3 %4 %5 %6 %7 %8 %9
