@echo off
rem The script test, for Windows.
setlocal
call "%~dp0_environment.cmd" test
if errorlevel 1 exit /b 1
cd /d "%root%"
"%venv%\Scripts\python.exe" -m pytest --numprocesses auto --maxprocesses 8 --dist loadfile ^
    --doctest-modules --override-ini "testpaths=tests nested_dask" %*
exit /b %errorlevel%
