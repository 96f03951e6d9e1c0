"""The terms of a text."""

import jax
import pytest

import jcs
from jcs._src.tagging.text import terms


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Don't BAKE it, 2 times!", ["don", "t", "bake", "it", "2", "times"]),
        ("C++ or c#, a+b", ["c++", "or", "c#", "a", "b"]),
        ("Straße ΟΔΟΣ Хлеб", ["strasse", "οδοσ", "хлеб"]),
        ("cre\u0300me ｆｕｌｌ soft\u00adhyphen", ["crème", "full", "softhyphen"]),
        ("हिन्दी भाषा", ["हिन्दी", "भाषा"]),
        ("東京のramen", ["ramen", "東", "京", "の", "東京", "京の"]),
        ("ラーメン", ["ラ", "ー", "メ", "ン", "ラー", "ーメ", "メン"]),
        ("ข้าว", ["ข้", "า", "ว", "ข้า", "าว"]),
        ("밥을 🍕", ["🍕", "밥", "을", "밥을"]),
        (" ?! ", []),
    ],
)
def test_terms(text, expected):
    assert terms(text, 0) == expected


def test_a_prefix_is_a_term_of_its_own():
    assert terms("Bake baked it", 4) == ["bake", "baked", "it", "bake*", "bake*"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fillers", "words"),
    [
        (["我喜欢", "今天的", "很好的", "没有"], ["米饭", "足球", "音乐"]),
        (["ฉันชอบ", "วันนี้", "ดีมาก", "ไม่มี"], ["ข้าว", "ฟุตบอล", "ดนตรี"]),
    ],
    ids=["Chinese", "Thai"],
)
def test_sentences_without_spaces_are_tagged_by_their_words(fillers, words):
    rows = [(a + word + b, [word]) for a in fillers[:3] for b in fillers[:3] for word in words]
    tagger = jcs.fit_tagger(jax.random.key(0), *zip(*rows, strict=True))
    assert tagger.predict([fillers[3] + word for word in words]) == [[word] for word in words]
