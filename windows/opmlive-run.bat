@echo off
rem Runs a session, and starts it again if it fails, as it does while the device is still off. See docs\windows.md.
rem     opmlive-run.bat SESSION.toml
if "%~1"=="" (
    echo Name a session file: %~nx0 SESSION.toml
    exit /b 2
)
title opmlive %~n1

:start
"%~dp0..\.venv\Scripts\python.exe" -m opmlive run "%~1"
if "%errorlevel%"=="0" exit /b 0
timeout /t 10
goto start
