"""Writing a table as HTML, for the report's page and for notebooks. Jinja escapes every text but its mathematics."""

from functools import cache
from typing import TYPE_CHECKING

from jinja2 import Environment, StrictUndefined, Template
from markupsafe import Markup

if TYPE_CHECKING:
    from .table import Table

_SOURCE = """\
<div class="scroll"><table class="numbers">
{%- if caption %}<caption>{{ table.caption }}</caption>{% endif %}
<thead>
{%- for level in table.header %}{% set last = loop.last %}
<tr>{% for name in table.stub %}<th class="stub">{{ name if last }}</th>{% endfor %}
{%- for text, span in level %}<th colspan="{{ span }}">{{ text }}</th>{% endfor %}</tr>
{%- endfor %}
</thead>
<tbody>
{%- for row in table.body %}
<tr>{% for text in row.stub %}<th class="stub">{{ text }}</th>{% endfor %}
{%- for entry in row.entries %}<td>{% if entry %}{{ entry.text }} {{ entry.aside }}{% endif %}</td>{% endfor %}</tr>
{%- endfor %}
</tbody>
</table></div>
<p class="quiet">{{ table.footnote }}</p>
"""


def table_as_html(table: "Table", caption: bool) -> Markup:
    """Return a table with its footnote, and perhaps its caption."""
    return Markup(_template().render(table=table, caption=caption))


@cache
def _template() -> Template:
    return Environment(autoescape=True, undefined=StrictUndefined).from_string(_SOURCE)
