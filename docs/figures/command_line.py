"""Draws the picture of command-line.md, with Chromium: python docs/figures/command_line.py"""

import shutil
import tempfile
from pathlib import Path

from selenium import webdriver

from loopwright.cli import main

HERE = Path(__file__).resolve().parent

options = webdriver.ChromeOptions()
for flag in ("--headless=new", "--no-sandbox", "--hide-scrollbars", "--window-size=1000,1268"):
    options.add_argument(flag)
service = webdriver.ChromeService(shutil.which("chromedriver"))

with tempfile.TemporaryDirectory() as folder:
    main(["run", str(HERE.parents[1] / "examples" / "cruise.toml"), "--out", folder])
    with webdriver.Chrome(options, service) as browser:
        browser.get(Path(folder, "report.html").as_uri())
        browser.save_screenshot(str(HERE / "report.png"))
