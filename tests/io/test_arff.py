"""ARFF by Weka's rules, with labels by Mulan's and MEKA's."""

from datetime import UTC, datetime

import numpy as np
import pytest

import jcs
from jcs._src.io.arff import dates, table
from tests.io.files import assert_holds

nan = np.nan


def arff(*attributes, rows, relation="r"):
    declared = [f"@attribute {attribute}" for attribute in attributes]
    return "\n".join([f"@relation {relation}", *declared, "@data", rows])


def xml(*names):
    labels = "".join(f'<label name="{name}"></label>' for name in names)
    return f'<?xml version="1.0"?><labels xmlns="http://mulan.sourceforge.net/labels">{labels}</labels>'


THREE = arff("a {0,1}", "b {0,1}", "c {0,1}", rows="{1 1,2 1}", relation="'r: -C 2'")


def test_labels_first(read):
    assert_holds(read(THREE), [[1]], [[0, 1]])


def test_quoting(read):
    content = arff("'a b, c' numeric", r"'it\'s' {'no tag','x,y'}", rows="{0 2, 1 'x,y'}")
    data = read(content, labels=0)
    assert data.feature_names == ["a b, c", "it's"]
    assert data.feature_coding["it's"] == ("no tag", "x,y")
    assert_holds(data, [[2, 1]], [[]])


def test_case_comments_escapes_and_separators(read):
    content = r"""@RELATION "r" % -C 1
        @Attribute "5%\t{\\}" REAL % it's a comment
        @ATTRIBUTE 3'end{'?',"",A,a}
        @Data % rows follow
        % 1,a
        '1' '?' % a value
        2,"",
        3 , a
        ?,?"""
    data = read(content, labels=0)
    assert data.feature_names == ["5%\t{\\}", "3'end=?", "3'end=", "3'end=A", "3'end=a"]
    assert_holds(data, [[1, 1, 0, 0, 0], [2, 0, 1, 0, 0], [3, 0, 0, 0, 1], [nan] * 5], [[]] * 4)


@pytest.mark.parametrize("space", ["\u3000", "\xa0", "\u2009", "\x85"])
def test_only_ascii_spaces_separate_words(read, space):
    values = f"a{space}b", f"a{space}", "a", f"{space}'s"
    rows = "\n".join([*(f"1,{value}" for value in values), space, f"{{1 a{space}}} % c{space}d"])
    data = read(arff(f"x{space}1 real", f"y {{{', '.join(values)}}}", rows=rows), labels="y")
    assert (data.feature_names, data.label_coding) == ([f"x{space}1"], {"y": values})
    assert data.y.tolist() == [0, 1, 2, 3, 1]


def test_an_omitted_value_is_the_first_declared(read):
    content = arff("x {p,q,r}", "z {1,0}", "a {1,0}", "b {yes,no}", "c {0}", rows="{}\n{3 no,2 0}")
    assert_holds(read(content, labels=-3), [[1, 0, 0, 1]] * 2, [[1, 1, 0], [0, 0, 0]])


@pytest.mark.parametrize("row", ["?,?", "{0 ?,1 ?}"])
def test_missing_values_are_nan_in_labels_too(read, row):
    assert_holds(read(arff("x real", "y {0,1}", rows=row), labels=-1), [[nan]], [[nan]])


def test_mixed_rows_weights_and_a_class_attribute(read):
    data = read(arff("x real", "y {a,b,c}", rows="1,b,{2}\n{1 c}, {0.5}\n{}"), labels=["y"])
    assert_holds(data, [[1], [0], [0]], [[0, 1, 0], [0, 0, 1], [1, 0, 0]])
    assert data.sample_weight.tolist() == [2, 0.5, 1]


def test_where_labels_come_from(write):
    def labels(path, **options):
        return jcs.data.read(path, **options).label_names

    path = write(THREE, "set-train.arff")
    unmarked = write(THREE.replace("-C 2", ""), "other.arff")
    with pytest.raises(jcs.FileError, match="Pass labels="):
        labels(unmarked)
    only = write(xml("b"), "se.xml")
    assert (labels(path), labels(unmarked)) == (["a", "b"], ["b"])
    write(xml("c", "a"), "set.xml")
    assert labels(path) == ["a", "c"]
    assert labels(path, labels=only) == ["b"]
    assert (labels(path, labels=1), labels(path, labels=np.int64(-1))) == (["a"], ["c"])
    with pytest.raises(jcs.FileError, match="Pass labels="):  # two files now fit
        labels(unmarked)


def test_xml_may_nest_escape_and_be_latin_1(read, write):
    content = (
        '\n<?xml version="1.0"?><labels><label name="é"><label name="a&amp;b"/></label></labels>'
    )
    labels = write(content.encode("latin-1"), "labels.xml")
    data = read(arff("é {0,1}", "x real", "a&b {0,1}", rows="1,5,0"), labels=labels)
    assert_holds(data, [[5]], [[1, 0]])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ('<!DOCTYPE l [<!ENTITY e "a">]><labels><label name="&e;"/></labels>', "entities"),
        ("\n<labels>\n<label", "line 3: the XML is malformed"),
        ("<labels/>", "Mulan label file"),
        (xml("a", "z"), "label 'z'"),
    ],
)
def test_bad_xml(read, write, content, cause):
    write(content, "data.xml")
    with pytest.raises(jcs.FileError, match=cause):
        read(THREE)


def test_like_matches_attributes_and_values_by_name(read, refuses):
    train = read(arff("c {p,q,r}", "s {m,f}", "y {0,1}", rows="p,m,0"), labels=-1)
    test = arff("y {1}", "s {f,m}", "c {r,new,q}", rows="{}\n{1 m,2 q}")
    assert_holds(read(test, like=train), [[0, 0, 1, 1], [0, 1, 0, 0]], [[1], [1]])
    refuses(test + "\n{2 new}", 8, "'new' is not a value of 'c'", like=train)
    refuses(test.replace("s {", "t {"), None, "'s' is in only one", like=train)
    refuses(test, None, "different labels", like=train, labels=2)


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("1", "1 values for 2"),
        ("1,0,1", "3 values for 2"),
        ("1,,0", "empty value"),
        ("x,0", "a number, but found 'x'"),
        ("'',0", "a number"),
        ("1:2,0", "a number"),
        ("1,2", "'2' is not a value of 'y'"),
        ("1,'0", "never closed"),
        ("{0 1,1", "truncated"),
        ("{0 1,1}", "index value"),
        ("{0 ,1}", "index value"),
        ("{0 1,5,1 1,0}", "index value"),
        ("{2 1}", "outside 0..1"),
        ("{0 1,0 2}", "twice"),
        ("{0.0 1}", "an index"),
        ("1,0,{w}", "row weight"),
    ],
)
def test_bad_rows(refuses, row, cause):
    refuses(arff("x real", "y {0,1}", rows=f"1,0\n\n{row}\n1,0"), 7, cause, labels=-1)


@pytest.mark.parametrize(
    ("attribute", "cause"),
    [
        ("x real", "declared twice"),
        ("s string", "string attribute"),
        ("my name real", "unknown type"),
        ("c {a,a}", "repeated"),
        ("c {a,b", "a name and a type"),
    ],
)
def test_bad_attributes(refuses, attribute, cause):
    refuses(arff("x real", attribute, rows="1,1"), 3, cause)


def test_bad_headers(refuses):
    refuses("@relation r\n@attribute x real\n", 2, "ends before @data")
    refuses("@relation r\n@attribute x real\n1\n", 3, "expected @relation")
    refuses(arff("x real", rows=""), 3, "no rows", labels=0)
    refuses(THREE.replace("-C 2", "-C 4"), 1, "there are 3 attributes")
    refuses(THREE, None, "gives 1 features", n_features=2)


def test_one_hot_coding_cannot_explode(refuses, monkeypatch):
    monkeypatch.setattr(table, "FREE_GROWTH", 100)
    values = ",".join(map(str, range(2000)))
    refuses(arff(f"id {{{values}}}", rows="1\n2"), 4, "very many values", labels=0)


@pytest.mark.parametrize(
    ("relation", "labels"),
    [
        ("a: -c 1", ["a"]),
        ("a:-C -1 -split-number 5", ["c"]),
        ("a -C 2", ["a", "b"]),
        ("a: -C 2-weka.filters.Normalize -C 1", ["a", "b"]),
        ("d-SMO -C 1.0", None),
        ("d: -C 10.5", None),
        ("d: -C 1e-3", None),
        ("d-weka.classifiers.functions.SMO -C 1", None),
        ("d-LibSVM -c 1", None),
    ],
)
def test_mekas_option(read, refuses, relation, labels):
    content = THREE.replace("r: -C 2", relation)
    if labels:
        assert read(content).label_names == labels
    else:
        refuses(content, 1, "not clear which attributes are labels")


@pytest.mark.parametrize(
    ("pattern", "text", "seconds"),
    [
        ("", "1970-01-02T00:00:01", 86401),
        ('"yyyy-MM-dd"', "2001-09-09", 999_993_600),
        ("'dd MMM yy h:mm a'", "'31 Dec 69 11:59 PM'", -60),
        ("yyyyMMdd'at'HH:mm:ss.SSSZ", "19700101at01:00:00.250+0100", 0.25),
        ("HH:mm", "02:30", 9000),
    ],
)
def test_a_date_is_seconds_since_1970(read, refuses, pattern, text, seconds):
    content = arff(f"day date {pattern}", "y real", rows=f"{text},1\n?,2\n{{1 3}}")
    assert_holds(read(content, labels="y"), [[seconds], [nan], [0]], [[1], [2], [3]])
    refuses(content + "\nsoon,4", 8, "'soon' is not a date", labels="y")


@pytest.mark.parametrize(
    ("pattern", "text", "date"),
    [
        ("dd/MM/yy", "01/01/55", (1955, 1, 1)),
        ("dd/MM/yy", "14/06/46", (2046, 6, 14)),
        ("dd/MM/yy", "16/06/46", (1946, 6, 16)),
        ("dd/MM/yy", "29/02/00", (2000, 2, 29)),
        ("dd/MM/yy", "01/01/2055", (2055, 1, 1)),
        ("yyMMdd", "680229", (1968, 2, 29)),
        ("d.M.y", "3.4.05", (2005, 4, 3)),
        ("d.M.y", "3.4.1905", (1905, 4, 3)),
    ],
)
def test_a_year_of_two_digits_is_at_most_twenty_years_ahead(read, monkeypatch, pattern, text, date):
    class Clock(datetime):
        @classmethod
        def now(cls, tz):
            return cls(2026, 6, 15, tzinfo=tz)

    monkeypatch.setattr(dates, "datetime", Clock)
    data = read(arff(f"day date {pattern}", rows=text), labels=0)
    assert data.X.item() == datetime(*date, tzinfo=UTC).timestamp()


@pytest.mark.parametrize("rows", ["7,'a, b','1\\n2',w1,5,1", "{0 7,1 'a, b',3 w1,4 5,5 1}"])
def test_any_column_can_be_ignored(read, refuses, rows):
    bag = "bag relational\n@attribute x real\n@end bag"
    content = arff("id real", "text string", bag, "week date 'ww'", "x real", "y {0,1}", rows=rows)
    ignore = ["id", "text", "bag", "week"]
    train = read(content, labels=-1, ignore=ignore)
    assert_holds(train, [[5]], [[1]])
    assert train.feature_names == ["x"]
    assert_holds(read(content, like=train, ignore=["id", "week", "absent"]), [[5]], [[1]])
    refuses(content, None, "'id' is in only one.*ignore=", like=train, ignore="week")
    refuses(content, 3, "'text' is a string attribute.*ignore=", labels=-1)
    refuses(content, 7, "unsupported format 'ww'", labels=-1, ignore=ignore[:3])
    refuses(content, None, "names 'ID'", labels=-1, ignore=["ID", *ignore])
    refuses(content, None, "leaves no label", labels=-1, ignore=["y", *ignore])


@pytest.mark.parametrize("labels", [-1, "class", ["class"]])
@pytest.mark.parametrize("rows", ["1,c\n2,a\n3,b", "{0 1,1 c}\n{0 2}\n{0 3,1 b}"])
def test_y_has_one_class_a_row(read, rows, labels):
    content = arff("x real", "class {a,b,c}", rows=rows)
    np.testing.assert_array_equal(read(content, labels=labels).y, [2, 0, 1], strict=True)
    np.testing.assert_array_equal(read(content + "\n4,?", labels=labels).y, [2, 0, 1, nan])


def test_y_is_any_single_target(read, refuses):
    content = arff("x real", "sick {yes,no}", rows="1.5,yes\n2,no")
    assert read(content, labels="x").y.tolist() == [1.5, 2]
    assert read(content, labels="sick").y.tolist() == [1, 0]
    assert read("7 1:1\n").y.tolist() == [7]
    with pytest.raises(ValueError, match="2 labels, but y is for one"):
        _ = read(content, labels=2).y
    refuses(content, None, "no attribute and no file", labels="Sick")
