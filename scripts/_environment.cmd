@echo off
rem Called by the scripts beside it, with the extras to install, as _environment.sh is sourced.
rem It sets %root% and %venv%, and prints to stderr only.
for %%F in ("%~dp0..") do set "root=%%~fF"
set "venv=%root%\.venv"
for %%P in ("%PYTHON%" py python python3) do (
    "%%~P" -c "import sys; sys.exit(sys.version_info < (3, 11))" >nul 2>nul && (
        set "found=%%~P"
        goto install
    )
)
echo error: Python 3.11 or later is needed; put it on PATH, or name it in %%PYTHON%% 1>&2
exit /b 1

:install
"%found%" "%root%\scripts\_install.py" "%venv%" - %* 1>&2 <nul
exit /b %errorlevel%
