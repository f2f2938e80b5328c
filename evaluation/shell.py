"""Runs SQL in the mra shell. Tables go in and results come out as Parquet, so that no type is guessed."""

import subprocess
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd


class Refused(Exception):
    """The shell answered a statement with an error."""


def quoted(text: object) -> str:
    return "'" + str(text).replace("'", "''") + "'"


@dataclass(frozen=True)
class Shell:
    program: str
    folder: Path

    def store(self, name: str, frame: pd.DataFrame) -> str:
        """The frame as SQL names it. It replaces an earlier one of that name."""
        path = self.folder / f"{name}.parquet"
        frame.to_parquet(path, index=False, compression=None, use_dictionary=list(frame.select_dtypes("category")))
        return quoted(path)

    def queries(self, statements: Sequence[str]) -> list[pd.DataFrame]:
        """The result of each statement, all from one process."""
        paths = [self.folder / f"result-{number}.parquet" for number in range(len(statements))]
        script = self.folder / "script.sql"
        copies = (f"COPY ({sql}) TO {quoted(path)};\n" for sql, path in zip(statements, paths, strict=True))
        script.write_text("".join(copies), encoding="utf-8")
        try:
            command = [self.program, "--quiet", "--file", str(script)]
            done = subprocess.run(command, capture_output=True, encoding="utf-8", check=False)
            if done.returncode == 1:
                raise Refused(done.stderr.strip().partition("\n")[0])
            # A crash must not pass for a feature that this shell lacks.
            if done.returncode != 0:
                raise RuntimeError(f"{self.program} ended with status {done.returncode}: {done.stderr.strip()}")
            return [pd.read_parquet(path) for path in paths]
        finally:
            for path in paths:
                path.unlink(missing_ok=True)

    def query(self, statement: str) -> pd.DataFrame:
        return self.queries([statement])[0]

    def crawl(self, table: str, call: str, by: str = "trial", where: str = "true") -> pd.DataFrame:
        """What a transformation gives for each value of `by`, so that one query holds all the trials."""
        return self.query(f"SELECT * EXCLUDE (_schema, _region) FROM crawl({table}, [[{by}]], [{call}]) WHERE {where}")
