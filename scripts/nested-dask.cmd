@echo off
rem The script nested-dask, for Windows.
setlocal
call "%~dp0_environment.cmd"
if errorlevel 1 exit /b 1
"%venv%\Scripts\python.exe" -P -m nested_dask %*
exit /b %errorlevel%
