@echo off
rem Called by the scripts beside it, with the extras to install, as _environment.sh is sourced.
rem It sets root and venv, and prints to stderr only.
for %%F in ("%~dp0..") do set "root=%%~fF"
set "venv=%root%\.venv"
set "found="
if defined PYTHON call :try "%PYTHON%"
for %%P in (py python python3) do if not defined found call :try %%P
if not defined found goto missing
"%found%" "%root%\scripts\_install.py" "%venv%" - %* 1>&2 <nul
exit /b %errorlevel%

:missing
echo error: Python 3.11 or later is needed; put it on PATH, or name it in the variable PYTHON 1>&2
exit /b 1

:try
"%~1" -c "import sys; sys.exit(sys.version_info < (3, 11))" >nul 2>nul
if %errorlevel% equ 0 set "found=%~1"
exit /b 0
