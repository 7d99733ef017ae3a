"""Workbooks in each format, written byte by byte so that they can repeat and scatter cells."""

import io
import struct
import zipfile

HEADER = ("arrival", "weight", "deadline", "note")
STRINGS = (*HEADER, "1", "x" * 30_000)
_RELATION = (
    '<Relationships><Relationship Id="r" Target="{}" Type="http://schemas.openxmlformats.org/'
    'officeDocument/2006/relationships/{}"/></Relationships>'
)


def zipped(parts):
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in parts.items():
            archive.writestr(name, content)
    return data.getvalue()


def cells(rows, stray=None):
    """Return (row, column, index in STRINGS) for a table with a long note in each row."""
    table = [(0, column, column) for column in range(4)]
    table += [(row, c, 5 if c == 3 else 4) for row in range(1, rows + 1) for c in range(4)]
    return [*table, (*stray, 4)] if stray else table


def xlsx(cells):
    def cell(row, column, index):
        letters = chr(64 + column // 26).strip("@") + chr(65 + column % 26)
        return f'<row r="{row + 1}"><c r="{letters}{row + 1}" t="s"><v>{index}</v></c></row>'

    strings = "".join(f"<si><t>{text}</t></si>" for text in STRINGS)
    rows = "".join(cell(*each) for each in cells)
    return zipped(
        {
            "_rels/.rels": _RELATION.format("xl/workbook.xml", "officeDocument"),
            "xl/workbook.xml": '<workbook><sheets><sheet name="a" r:id="r"/></sheets></workbook>',
            "xl/_rels/workbook.xml.rels": _RELATION.format("worksheets/a.xml", "worksheet"),
            "xl/sharedStrings.xml": f"<sst>{strings}</sst>",
            "xl/worksheets/a.xml": f"<worksheet><sheetData>{rows}</sheetData></worksheet>",
        }
    )


def xlsb(cells):
    def varint(number):
        return (
            bytes([number]) if number < 128 else bytes([number & 127 | 128]) + varint(number >> 7)
        )

    def record(kind, data=b""):
        return varint(kind) + varint(len(data)) + data

    def text(value):
        return struct.pack("<I", len(value)) + value.encode("utf-16-le")

    book = record(0x9C, bytes(8) + text("r") + text("a")) + record(0x90) + record(0x9D, bytes(26))
    strings = record(0x9F, struct.pack("<II", len(STRINGS), len(STRINGS)))
    strings += b"".join(record(0x13, b"\0" + text(value)) for value in STRINGS)
    rows = b"".join(
        record(0, struct.pack("<I13x", row)) + record(7, struct.pack("<I4xI", column, index))
        for row, column, index in cells
    )
    return zipped(
        {
            "_rels/.rels": _RELATION.format("xl/workbook.bin", "officeDocument"),
            "xl/workbook.bin": book,
            "xl/_rels/workbook.bin.rels": _RELATION.format("worksheets/a.bin", "worksheet"),
            "xl/sharedStrings.bin": strings,
            "xl/worksheets/a.bin": record(0x94, bytes(16)) + record(0x91) + rows + record(0x92),
        }
    )


def xls(cells):
    def record(kind, data=b""):
        return struct.pack("<HH", kind, len(data)) + data

    def start(kind):
        return record(0x809, struct.pack("<HH12x", 0x600, kind))

    def book(offset):
        sheet = record(0x85, struct.pack("<I2xBx", offset, 1) + b"a")
        return start(5) + sheet + record(0xFC, strings) + record(0x0A)

    strings = struct.pack("<II", len(STRINGS), len(STRINGS))
    strings += b"".join(struct.pack("<Hx", len(text)) + text.encode() for text in STRINGS)
    rows = b"".join(record(0xFD, struct.pack("<HH2xI", *cell)) for cell in cells)
    return _compound_file(book(len(book(0))) + start(0x10) + rows + record(0x0A))


def _compound_file(stream):
    """Sector 0 is the directory. The stream follows, and then the table of sectors."""

    def entry(name, kind, child, first, size):
        name = f"{name}\0".encode("utf-16-le")
        return struct.pack("<64sHBB3i36xiQ", name, len(name), kind, 1, -1, -1, child, first, size)

    count = -(-len(stream) // 512)
    tables = count // 127 + 1
    chains = [-2, *range(2, count + 1), -2, *[-3] * tables]
    places = [*range(count + 1, count + 1 + tables), *[-1] * (109 - tables)]
    head = bytes.fromhex("d0cf11e0a1b11ae1") + struct.pack(
        "<16x5H10x8i109i", 0x3E, 3, 0xFFFE, 9, 6, tables, 0, 0, 4096, -2, 0, -2, 0, *places
    )
    directory = entry("Root Entry", 5, 1, -2, 0) + entry("Workbook", 2, -1, 1, len(stream))
    table = struct.pack(f"<{len(chains)}i", *chains).ljust(512 * tables, b"\xff")
    return head + directory.ljust(512, b"\0") + stream.ljust(512 * count, b"\0") + table


def ods(*rows):
    top = [ods_rows(1, *(ods_cells(1, text) for text in row)) for row in (HEADER, "1111")]
    return zipped(
        {
            "mimetype": "application/vnd.oasis.opendocument.spreadsheet",
            "META-INF/manifest.xml": "<manifest:manifest/>",
            "content.xml": '<office:document-content><table:table table:name="a">'
            f"{''.join([*top, *rows])}</table:table></office:document-content>",
        }
    )


def ods_rows(count, *cells):
    return (
        f'<table:table-row table:number-rows-repeated="{count}">{"".join(cells)}</table:table-row>'
    )


def ods_cells(count, text=None):
    start = f'<table:table-cell table:number-columns-repeated="{count}"'
    if text is None:
        return f"{start}/>"
    return f'{start} office:value-type="string"><text:p>{text}</text:p></table:table-cell>'
