"""Chooses among the file formats of Bayesian networks."""

import json
import os
import re

from fastmc.discrete._formats import bif, dsc, hugin, netica, uai, xdsl, xml_tree, xmlbif
from fastmc.discrete._formats.scanner import FilePath, SourceText, file_name, write_text
from fastmc.discrete._networks.table_checks import Parts, checked_parts, distinct

_FIRST_WORD = re.compile(rf"(?:\s++|{uai.COMMENT})*+(\w{{1,30}}|.?)")
_DSC_HEADER = re.compile(r"\w++\s++network\b", re.I)
_DSC_TYPE = re.compile(r"\btype\s*+:\s*+discrete\s*+\[", re.I)
_DSL_HEADER = re.compile(r"net\s++\w++\s*+\{", re.I)
_FORMATS = "BIF, XMLBIF, XDSL, DSC, Netica, Hugin or UAI"
# Formats that are not read, by the root of their XML or by their suffix.
_UNSUPPORTED = {
    "PROBMODELXML": "OpenMarkov's ProbModelXML",
    "ANALYSISNOTEBOOK": "Microsoft's XBN",
    "PMML": "PMML",
    ".dsl": "GeNIe's older DSL",
    ".neta": "Netica's binary NETA",
    ".hkb": "Hugin's binary HKB",
    ".xbl": "BayesiaLab's XBL",
    ".bayes": "Bayes Server's",
    ".cmp": "AgenaRisk's",
    ".cmpx": "AgenaRisk's",
    ".erg": "Ergo's",
    ".o3prm": "aGrUM's O3PRM",
    ".bgum": "aGrUM's binary",
    ".jgum": "aGrUM's JSON",
    ".rds": "R's binary",
    ".rda": "R's binary",
    ".rdata": "R's binary",
}
_NAMES = re.compile(r"^# names: (.*)", re.M)


def read(path: FilePath, encoding: str | None) -> Parts:
    """The contents decide the format."""
    try:
        return _parse(SourceText.open(path, encoding))
    except ValueError as error:
        name = os.fspath(path)
        suffix = os.path.splitext(name.lower().removesuffix(".gz"))[1]
        if suffix in _UNSUPPORTED:
            raise ValueError(f"{name}: {_refusal(suffix)}") from error
        raise


def _refusal(kind: str) -> str:
    return f"{_UNSUPPORTED[kind]} format is not supported; save the network as a {_FORMATS} file"


def _parse(source: SourceText) -> Parts:
    found = _FIRST_WORD.match(source.text)
    assert found is not None
    start = found.start(1)
    match found[1].lower():
        case "<":
            document = xml_tree.parse(source)
            root = document.children[0]
            if root.tag in _UNSUPPORTED:
                raise source.error_in_line(root.line, _refusal(root.tag))
            return (xdsl.parse if root.tag == "SMILE" else xmlbif.parse)(source, document)
        case "bnet":
            return netica.parse(source)
        case "net" if _DSL_HEADER.match(source.text, start):
            raise source.error(start, _refusal(".dsl"))
        case "network" | "node" if _DSC_TYPE.search(source.text):
            return dsc.parse(source)
        case "network" | "variable" | "probability":
            return bif.parse(source)
        case "net" | "node" | "discrete" | "continuous" | "potential" | "class":
            return hugin.parse(source)
        case "bayes" | "markov":
            return _with_names(uai.parse_network(source), source)
        case _ if _DSC_HEADER.match(source.text, start):
            return dsc.parse(source)
    begins = f"begins with {found[1]!r}" if found[1] else "is empty"
    raise source.error(start, f"not a {_FORMATS} file: it {begins}")


def write(parts: Parts, path: FilePath, keep_names: bool) -> None:
    name = file_name(path).lower().removesuffix(".gz")
    if name.endswith(".bif"):
        text = bif.render(parts)
    elif name.endswith(".uai"):
        index = {node: at for at, node in enumerate(parts.states)}
        scopes = [[index[name] for name in (*parts.parents[node], node)] for node in index]
        sizes = [len(states) for states in parts.states.values()]
        text = uai.render("BAYES", sizes, scopes, list(parts.tables.values()))
        if keep_names:
            names = [[node, *states] for node, states in parts.states.items()]
            for own in names:
                bif.check_writable(own)
            text += f"# names: {json.dumps(names)}\n"
    else:
        raise ValueError(f"path must end in .bif or .uai, with or without .gz, got {path!r}")
    write_text(path, text)


def _with_names(parts: Parts, source: SourceText) -> Parts:
    """UAI has no names, so `write` can list each node's and its states' in a comment."""
    found = _NAMES.search(source.text)
    if found is None or not found[1].startswith("[["):
        return parts
    try:
        names = json.loads(found[1])
        nodes = distinct("the nodes", [own[0] for own in names])
        return checked_parts(
            {node: own[1:] for node, own in zip(nodes, names, strict=True)},
            {nodes[at]: [nodes[parent] for parent in own] for at, own in parts.parents.items()},
            dict(zip(nodes, parts.tables.values(), strict=True)),
        )
    except (ValueError, TypeError, LookupError, RecursionError) as error:
        raise source.error(found.start(), f"these names do not fit the network: {error}") from None
