import subprocess
import sys
from html.parser import HTMLParser

from hypothesis import example, given, settings
from hypothesis import strategies as st

from alp_gym.support.text import printable
from planners.reporting.page import Part, Section, page_of


def parsed(page):
    """The tags of a page, and its text."""
    tags, texts, parser = [], [], HTMLParser()
    parser.handle_starttag = lambda tag, _: tags.append(tag)
    parser.handle_data = texts.append
    parser.feed(page)
    return tags, texts


def page_full_of(text):
    part = Part(text, [[text, text], [text, text]], [(text, text)], [text])
    return page_of(text, text, [Section(text, text, parts=[part])], text)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.text("<>&\"'/{}%#b;\x1b\n検", min_size=1))
@example("</title><b>{{ 1 + 1 }}&amp;")
def test_text_stays_text_in_every_place_of_a_page(text):
    tags, texts = parsed(page_full_of(text))
    assert tags == parsed(page_full_of("plain"))[0]
    assert texts.count(printable(text)) == 14


def test_importing_the_package_does_not_load_jinja():
    code = "import sys, alp_gym; assert 'jinja2' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)
