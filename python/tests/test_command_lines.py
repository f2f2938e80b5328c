"""Each `mra` command line in the README and the docs runs as it is written."""

import re
import shlex
import shutil
import subprocess
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
# At the start of a line, after the five fields of a crontab, or as `cargo run` passes it on.
COMMAND = re.compile(r"^(?:(?:[\d*]+ ){5})?(?:mra|cargo run --bin mra --)(?: (.*))?$", re.MULTILINE)


def command_lines():
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]:
        for block in re.findall(r"```sh\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL):
            for line in COMMAND.findall(block):
                words = shlex.split(line, comments=True)
                end = next((at for at, word in enumerate(words) if word in ("|", "&")), len(words))
                yield pytest.param(words[:end], id=f"{page.name}: {line[:50]}")


def workbook(path, sheet, rows):
    main = "http://schemas.openxmlformats.org/spreadsheetml/2006/main"
    links = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
    cells = "".join(
        f'<row r="{row}"><c r="B{row}" t="inlineStr"><is><t>{text}</t></is></c></row>' for row, text in rows.items()
    )
    with zipfile.ZipFile(path, "w") as book:
        book.writestr("[Content_Types].xml", "<Types/>")
        book.writestr(
            "_rels/.rels",
            f'<Relationships><Relationship Id="w" Type="{links}/officeDocument" Target="xl/workbook.xml"/></Relationships>',
        )
        book.writestr(
            "xl/workbook.xml",
            f'<workbook xmlns="{main}" xmlns:r="{links}"><sheets><sheet name="{sheet}" r:id="s"/></sheets></workbook>',
        )
        book.writestr(
            "xl/_rels/workbook.xml.rels",
            f'<Relationships><Relationship Id="s" Type="{links}/worksheet" Target="worksheets/s.xml"/></Relationships>',
        )
        book.writestr("xl/worksheets/s.xml", f'<worksheet xmlns="{main}"><sheetData>{cells}</sheetData></worksheet>')


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The files that the pages take a reader to have."""
    folder = tmp_path_factory.mktemp("reader")
    shutil.copytree(ROOT / "docs/examples", folder / "docs/examples")
    sales = "store,region,product,day\n1,north,tea,31/01/2025\n"
    slt = re.search(r"```slt\n(.*?)```", (ROOT / "docs/testing.md").read_text(encoding="utf-8"), re.DOTALL)[1]
    files = {"sales.csv": sales, "exports/a.csv": sales, "2025/a.csv": sales, "tests/flights.slt": slt}
    files |= {"setup.sql": "CREATE TABLE sales AS SELECT * FROM 'sales.csv'"}
    for name, text in files.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(text)
    workbook(folder / "budget.xlsx", "Q3", {4: "line", 5: "rent"})
    return folder


@pytest.mark.parametrize("arguments", list(command_lines()))
def test_a_command_line_runs(arguments, shell, folder):
    # A cluster's lines name fixed addresses, so only their flags are checked. The cluster's own tests start workers.
    is_of_cluster = "worker" in arguments or "--workers" in arguments
    command = [shell, *arguments, *["--help"] * is_of_cluster]
    done = subprocess.run(
        command, check=False, cwd=folder, input="", capture_output=True, text=True, env={"HOME": str(folder)}
    )
    assert done.returncode == 0, done.stderr
