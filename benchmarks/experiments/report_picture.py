"""Regenerate the screenshot in docs/report.md, which shows the first sections of the README's report in two columns.

python benchmarks/experiments/report_picture.py

It needs Playwright and Chromium.
"""

import io
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image
from playwright.sync_api import sync_playwright

REPOSITORY_ROOT = Path(__file__).parents[2]
SECTIONS_PER_COLUMN = 2
COLUMN_WIDTH = 1180  # pixels
SECTION_MARGIN = 10  # pixels between a cut and the section below it


def main() -> None:
    readme_text = (REPOSITORY_ROOT / "README.md").read_text(encoding="utf-8")
    examples = re.findall(r"```python\n(.*?)```", readme_text, re.DOTALL)
    report_example = next(code for code in examples if ".report(" in code)
    with tempfile.TemporaryDirectory() as directory, sync_playwright() as playwright:
        subprocess.run([sys.executable, "-c", report_example], cwd=directory, check=True)
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": COLUMN_WIDTH, "height": COLUMN_WIDTH}, offline=True)
        page.goto(Path(directory, "beam.html").as_uri())
        section_tops = page.locator("section").evaluate_all("sections => sections.map(section => section.offsetTop)")
        screenshot = Image.open(io.BytesIO(page.screenshot(full_page=True)))
    left_bottom = section_tops[SECTIONS_PER_COLUMN] - SECTION_MARGIN
    right_bottom = section_tops[2 * SECTIONS_PER_COLUMN] - SECTION_MARGIN
    left_column = screenshot.crop((0, 0, COLUMN_WIDTH, left_bottom))
    right_column = screenshot.crop((0, left_bottom, COLUMN_WIDTH, right_bottom))
    background_color = screenshot.getpixel((0, left_bottom))
    image = Image.new("RGB", (2 * COLUMN_WIDTH, max(left_column.height, right_column.height)), background_color)
    image.paste(left_column, (0, 0))
    image.paste(right_column, (COLUMN_WIDTH, 0))
    image.quantize().save(REPOSITORY_ROOT / "docs" / "figures" / "report.png", optimize=True)


if __name__ == "__main__":
    main()
