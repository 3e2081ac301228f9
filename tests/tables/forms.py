"""The forms in which people save a table. Each takes a DataFrame of unit, time and values, and gives bytes."""

import csv
import io
import re
import zipfile

import openpyxl
import pandas as pd


def text(table, **options):
    return table.to_csv(index=False, lineterminator="\n", **options)


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    return saved(book)


def saved(book):
    book.save(file := io.BytesIO())
    return file.getvalue()


def rows_of(table):
    return [list(table), *table.astype(object).where(table.notna(), None).to_numpy().tolist()]


def rewritten(data, change, part="xl/worksheets/sheet1.xml"):
    """A workbook with one of its parts changed."""
    with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(file := io.BytesIO(), "w", 8) as new:
        for name in old.namelist():
            new.writestr(name, change(old.read(name)) if name == part else old.read(name))
    return file.getvalue()


def _carelessly_typed(table):
    table, unit = table.astype(object), table.columns[0]
    odd = table.groupby(unit).cumcount() == 2
    table.loc[odd, unit] = " " + table.loc[odd, unit].str.swapcase().str.replace(" ", "\xa0 ") + " "
    return text(table.replace({"N": " n"}).rename(columns=lambda name: f" {name.upper()} ")).encode()


def _paged(table):
    header, *rows = text(table).splitlines(keepends=True)
    pages = ("".join([header, *rows[start : start + 40], "\n,,\n"]) for start in range(0, len(rows), 40))
    return ("Inspections, all sites\nExported: today\n\n" + "".join(pages)).encode()


FORMS = {
    "utf-8 with a mark": lambda table: text(table).encode("utf-8-sig"),
    "utf-16 with tabs": lambda table: text(table, sep="\t").replace("\n", "\r\n").encode("utf-16"),
    "windows": lambda table: text(table.assign(remarque="vérifié")).replace("\n", "\r\n").encode("cp1252"),
    "decimal commas": lambda table: text(table, sep=";", decimal=",").encode(),
    "quoted decimal commas": lambda table: text(table, decimal=",").encode(),
    "sep line": lambda table: b"sep=;\n" + text(table, sep=";").encode(),
    "all quoted": lambda table: text(table, quoting=csv.QUOTE_ALL).encode(),
    "remarks over lines": lambda table: text(table.assign(remark='a 12" crack,\nsee photo')).encode(),
    "trailing commas": lambda table: text(table).replace("\n", ",,\n").encode(),
    "title, empty rows and repeated headers": _paged,
    "case and spaces": _carelessly_typed,
    "shuffled": lambda table: text(table.sample(frac=1, random_state=0)).encode(),
    "repeated rows": lambda table: text(pd.concat([table, table[::7]])).encode(),
    "footer": lambda table: (text(table) + "Total,99,99\n\nSource: the owner\n").encode(),
    "unicode minus": lambda table: re.sub(r",-(?=\d)", ",\N{MINUS SIGN}", text(table)).encode(),
    "xlsx": lambda table: workbook(Notes=[["Read me"]], Data=[["Inspections"], [], *rows_of(table)]),
}
