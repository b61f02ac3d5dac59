import openpyxl
import pytest

from tsm_jax.data.reader import read_table
from tsm_jax.data.series_reader import read_series_table


@pytest.fixture
def saved(tmp_path):
    """Save text, bytes, or a workbook given as rows by sheet name."""

    def saved(content):
        path = tmp_path / "table"
        if isinstance(content, dict):
            workbook = openpyxl.Workbook()
            for name, rows in content.items():
                sheet = workbook.create_sheet(name)
                for row in rows:
                    sheet.append(row)
            workbook.save(path)
        else:
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return saved


@pytest.fixture
def reading(saved):
    return lambda content, **options: read_table(saved(content), **options)


@pytest.fixture
def series(saved):
    return lambda content, **options: read_series_table(saved(content), **options)
