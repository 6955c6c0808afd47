"""The vendors' YANG models, with their deviations, as judges of paths and configuration."""

import os
import re
import shlex
import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path

from tests.dsdn_agent.platform import libyang
from tests.dsdn_agent.platform.libyang import LEAF, LEAF_LIST, InvalidError, Schema
from tests.support import ROOT

FOLDER = Path(os.environ.get("DSDN_YANG_DIR") or ROOT.parent / "shared/data/yang")
WHERE_TO_GET_THEM = (
    "needs libyang2, and in DSDN_YANG_DIR, as folders or .tar.xz: github.com/nokia/srlinux-yang-models "
    "at v25.3.1, named srlinux*, and EOS-4.36.1F of github.com/aristanetworks/yang"
)

_OPENCONFIG = [
    "iana-if-type",
    *(f"openconfig-{name}" for name in ("interfaces", "if-ethernet", "if-aggregate", "if-ip", "vlan")),
    *(f"openconfig-{name}" for name in ("network-instance", "policy-forwarding")),
    *(f"openconfig-{name}-types" for name in ("network-instance", "mpls", "vlan", "policy", "packet-match")),
]
_EOS = [
    "openconfig-bfd",
    *(f"arista-{name}-deviations" for name in ("intf", "netinst", "mpls", "aft", "vlan", "bfd")),
    *(f"arista-{name}-notsupported-deviations" for name in ("interfaces", "network-instance", "bfd")),
    "arista-mpls-mpls-open-config-static-augment",
]
_SRLINUX = [
    *(
        f"srl_nokia-{name}"
        for name in ("features", "common", "system", "openconfig", "aaa", "lldp", "acl", "bfd")
    ),
    *(f"srl_nokia-{name}" for name in ("interfaces", "if-ip", "interfaces-nbr", "grpc", "gnmi", "gribi")),
    *(
        f"srl_nokia-{name}"
        for name in ("network-instance", "next-hop-groups", "mpls", "mpls-label-management")
    ),
]
# The models do not say which features a chassis has. These are of others than the 7250 IXR.
_OTHER_CHASSIS = re.compile(r"platform-(?!7250).*|fpcx")

# Nokia's conditions are not quite XPath: an absent leaf differs from every value, a boolean leaf stands for
# its value, and a name needs no prefix. Read strictly, they refuse any address, and `shared false` too.
_NOKIAS_XPATH = (
    (
        r"""((?:current\(\)|[\w./:-]|\[[^\]]*\])*(?:type|header))\s+!=\s+('[\w:-]+'|"[\w:-]+")""",
        r"not(\1 = \2)",
    ),
    (r"((?:[\w.]|current\(\)) *!?= *)(true|false)\(\)", r"\1string(\2())"),
    (r"\.\./lldp\)", "../*[local-name() = 'lldp'])"),
    (r"(mplslbl:shared)\)'", r"\1 = string(true()))'"),
    (r"(must 'not\(\.)( and )", r"\1 = string(true())\2"),
)
_CONDITION = re.compile(r"\b(?:must|when) [\"'][^{;]*")
_TOKEN = re.compile(r""""(?:[^"\\]|\\.)*"|'[^']*'|//[^\n]*|/\*.*?\*/|[{}]|\bdeviation\b""", re.DOTALL)
_OUR_TREES = re.compile(r"""deviation\s+["']?/[\w-]+:(interfaces|network-instances|bfd)/""")
_EOS_PATH = re.compile(r'name: "(/[^"]+)"(.*?)\n  }', re.DOTALL)


class Model:
    def __init__(self, schema, calls=None):
        self.schema = schema
        # The gNMI calls that each leaf answers, if the vendor lists them.
        self._calls = calls

    def nodes(self, path):
        """Raises unless the gNMI path exists, with these keys."""
        nodes = []
        for element in path.elem:
            nodes.append(self.schema.child(nodes[-1] if nodes else None, element.name.rpartition(":")[2]))
            if element.key and set(element.key) != set(nodes[-1].keys()):
                raise InvalidError(f"the keys of {element.name} are {nodes[-1].keys()}")
        return nodes

    def check_path(self, path, call):
        self._check_call("".join(f"/{node.name}" for node in self.nodes(path)), call)

    def validate(self, entries, startup=""):
        """A whole configuration: pairs of a gNMI path and its value, over lines of SR Linux's CLI."""
        self.schema.validate([self._document(*entry) for entry in entries], list(self.cli_leaves(startup)))

    def check_set(self, path, value):
        """That each leaf answers Set. Keys need not, and `validate` judges the values."""
        for leaf in _leaves("".join(f"/{node.name}" for node in self.nodes(path)), value):
            if "/config/" in leaf and not leaf.endswith("/config/name"):
                self._check_call(leaf, "set")

    def cli_leaves(self, text):
        for line in text.splitlines():
            if words := shlex.split(line, comments=True):
                if words[:2] != ["set", "/"]:
                    raise InvalidError(f"not a command: {line}")
                yield from self._command(iter(words[2:]))

    def _command(self, words):
        parent, path = None, ""
        for word in words:
            node = self.schema.child(parent, word)
            step = (
                f"{path}/{node.module}:{word}"
                if not parent or parent.module != node.module
                else f"{path}/{word}"
            )
            if node.kind == LEAF:
                yield step, next(words)
            elif node.kind == LEAF_LIST:
                if next(words) != "[":
                    raise InvalidError(f"{word} takes a list")
                yield from ((step, value) for value in iter(words.__next__, "]"))
            else:
                parent, path = node, step
                for number, key in enumerate(node.keys()):
                    # Each key but the first is named.
                    if number and next(words) != key:
                        raise InvalidError(f"{word} needs its {key}")
                    path += f"[{key}='{next(words)}']"
                yield path, None

    def _check_call(self, name, call):
        if self._calls is not None and not any(
            call in calls for leaf, calls in self._calls.items() if f"{leaf}/".startswith(f"{name}/")
        ):
            raise InvalidError(f"{name} does not answer {call}")

    def _document(self, path, value):
        nodes = self.nodes(path)
        for parent, node, element in reversed(list(zip([None, *nodes], nodes, path.elem, strict=False))):
            if element.key:
                value = [
                    {key: int(text) if text.isdigit() else text for key, text in element.key.items()} | value
                ]
            value = {
                node.name if parent and parent.module == node.module else f"{node.module}:{node.name}": value
            }
        return value


def _leaves(path, value):
    if isinstance(value, dict):
        return [
            leaf for name, each in value.items() for leaf in _leaves(f"{path}/{name.split(':')[-1]}", each)
        ]
    return [leaf for each in value for leaf in _leaves(path, each)] if isinstance(value, list) else [path]


def _source(vendor):
    return next((each for each in sorted(FOLDER.glob("*")) if each.name.lower().startswith(vendor)), None)


def available():
    return bool(libyang.library() and _source("eos") and _source("srlinux"))


@cache
def _scratch():
    return tempfile.TemporaryDirectory(prefix="dsdn-yang-")


@cache
def _copy(vendor):
    source, copy = _source(vendor), Path(_scratch().name, vendor)
    if source.is_dir():
        return shutil.copytree(
            source, copy, copy_function=shutil.copyfile, ignore=shutil.ignore_patterns(".git")
        )
    copy.mkdir()
    subprocess.run(["tar", "--extract", "--file", source, "--directory", copy], check=True)
    return copy


def _file(vendor, name):
    return next(_copy(vendor).rglob(name))


def _keep_our_deviations(path, modules):
    """Drops those of other trees, and of modules that are not loaded, which would bring in all the rest."""
    text = path.read_text()
    prefixes = dict(re.findall(r'import "?([\w-]+)"?\s*{\s*prefix "?([\w-]+)', text))
    absent = {module: prefix for module, prefix in prefixes.items() if not modules(module)}
    kept, start, depth, at = [], None, 0, 0
    for token in _TOKEN.finditer(text):
        depth += (token[0] == "{") - (token[0] == "}")
        if depth == 1 and token[0] == "deviation":
            start = token.start()
        elif depth == 1 and token[0] == "}" and start is not None:
            deviation = text[start : token.end()]
            target = deviation.partition("{")[0]
            # Arista removes nodes there that other leaves refer to, which libyang refuses.
            is_ours = _OUR_TREES.match(deviation) and not (
                path.name.startswith("arista") and re.search(":(protocols|micro-bfd-sessions)/", target)
            )
            if not is_ours or any(f"/{each}:" in target for each in absent.values()):
                kept.append(text[at:start])
                at = token.end()
            start = None
    text = "".join([*kept, text[at:]])
    for module, prefix in absent.items():
        if f"{prefix}:" not in text:
            text = re.sub(rf'import "?{module}"?\s*{{[^}}]*}}', "", text)
    path.write_text(text)


@cache
def eos():
    for module in (each for each in _EOS if each.endswith("deviations")):
        _keep_our_deviations(_file("eos", f"{module}.yang"), [*_OPENCONFIG, "openconfig-bfd"].__contains__)
        # Its conditions name an identity of another module with no prefix.
        path = _file("eos", f"{module}.yang")
        path.write_text(re.sub(r"([\w./]*config/type) = ('[A-Z_]+')", r"contains(\1, \2)", path.read_text()))
    listed = _EOS_PATH.findall(_file("eos", "arista-nosimageprofile.textproto").read_text())
    calls = {name: re.findall(r"(get|set|subscribe): true", rest) for name, rest in listed}
    # Arista ships none of the IETF's and IANA's own modules.
    standard = [_file("srlinux", f"{name}.yang").parent for name in ("ietf-interfaces", "iana-if-type")]
    return Model(Schema([_copy("eos"), *standard], _OPENCONFIG + _EOS), calls)


@cache
def srlinux_openconfig():
    _keep_our_deviations(_file("srlinux", "openconfig-srl-deviations.yang"), _OPENCONFIG.__contains__)
    return Model(Schema([_copy("srlinux")], [*_OPENCONFIG, "openconfig-srl-deviations"]))


def _as_xpath(condition):
    # The parts of a long condition are joined first.
    text = re.sub(r"""(["'])\s*\+\s*\1""", "", condition[0])
    for nokias, standard in _NOKIAS_XPATH:
        text = re.sub(nokias, standard, text)
    return text


@cache
def srlinux():
    for path in _file("srlinux", "srl_nokia").rglob("*.yang"):
        path.write_text(_CONDITION.sub(_as_xpath, path.read_text()))
    declared = re.findall(
        r"^\s*feature ([\w-]+) {", _file("srlinux", "srl_nokia-features.yang").read_text(), re.M
    )
    features = [name for name in declared if not _OTHER_CHASSIS.fullmatch(name)]
    return Model(Schema([_copy("srlinux")], _SRLINUX, {"srl_nokia-features": features}))
