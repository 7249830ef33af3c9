"""Put what a benchmark printed into the page of figures. The words around the tables are left alone.

The line after `<!-- NAME -->` says how the benchmark was set up, and the table after `<!-- NAME 2 -->` is its second.
"""

import re

_TABLE = r"(?:\|.*\n)+"


def revised(page: str, name: str, output: str) -> str:
    setup = re.search(r"^Measured .*", output, re.MULTILINE)
    if setup is None or f"<!-- {name} -->\n" not in page:
        raise ValueError(f"{name} must print its set-up, and the page must have a place for that")
    page = re.sub(f"(<!-- {name} -->\n).*", lambda marked: f"{marked[1]}*{setup[0]}*", page)
    return with_tables(page, name, output)


def with_tables(page: str, name: str, output: str) -> str:
    tables = re.findall(f"^{_TABLE}", output, re.MULTILINE)

    def new_table(marked: re.Match[str]) -> str:
        if (number := int(marked[2])) > len(tables):
            raise ValueError(f"the page has a place for table {number} of {name}, which printed {len(tables)}")
        return marked[1] + tables[number - 1]

    return re.sub(rf"(<!-- {name} (\d+) -->\n){_TABLE}", new_table, page)


def setup(page: str, name: str) -> str:
    return re.findall(f"<!-- {name} -->\n(.*)", page)[0]


def rows(page: str, name: str) -> list[list[str]]:
    """The cells of a benchmark's first table, without its headings."""
    lines = re.findall(f"<!-- {name} 1 -->\n({_TABLE})", page)[0].splitlines()[2:]
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines]
