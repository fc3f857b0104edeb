"""Writing a table as HTML, for the report's page and for notebooks. Jinja escapes every text but its mathematics."""

from collections.abc import Sequence
from functools import cache
from typing import TYPE_CHECKING

from jinja2 import Environment, StrictUndefined, Template

if TYPE_CHECKING:
    from .table import Table

# The colours are the page's own, or shine through, as a notebook may be dark.
_TABLE = """\
<div class="simlab-table"><style>
.simlab-table { overflow-x: auto; margin: 1em 0; }
.simlab-table table { border-collapse: collapse; border: solid; border-width: 2px 0; margin: 0; font-size: 0.9em;
  font-variant-numeric: tabular-nums; }
.simlab-table caption { caption-side: top; text-align: left; font-weight: 600; padding-bottom: 0.3em; }
.simlab-table th, .simlab-table td { padding: 0.15em 0.5em; text-align: right; white-space: nowrap; }
.simlab-table thead tr:last-child th { border-bottom: 1px solid; }
.simlab-table th.span { text-align: center; background: linear-gradient(#999, #999) bottom / 90% 1px no-repeat; }
.simlab-table th.stub { text-align: left; } .simlab-table tbody th { font-weight: normal; }
.simlab-table tr.block > * { border-top: 1px solid #8884; } .simlab-table tr.panel th { font-style: italic; }
.simlab-table tbody + tbody { border-top: 1px solid #888; } .simlab-table tbody tr:hover { background: #8881; }
.simlab-table td.off { background: #f803; } .simlab-table sub, .simlab-table sup { line-height: 0; }
.simlab-table td sup, .simlab-table td small { display: inline-block; text-align: left; box-sizing: content-box; }
.simlab-table td sup { width: 0; } .simlab-table td small { margin-left: 0.4em; opacity: 0.7; }
.simlab-table p { font-size: 0.88em; opacity: 0.75; max-width: 52rem; margin: 0.5em 0 0; }
</style><table>
{%- if caption %}<caption>{{ table.caption }}</caption>{% endif %}
<thead>
{%- for level in table.header %}{% set last = loop.last %}
{%- set is_ruled = level|selectattr("span", "gt", 1)|list %}
<tr>{% for name in table.stub %}<th class="stub">{{ name if last else "" }}</th>{% endfor %}
{%- for text, span in level -%}
<th{% if span > 1 %} colspan="{{ span }}"{% endif %}{% if text and is_ruled %} class="span"{% endif %}>{{ text }}</th>
{%- endfor %}</tr>
{%- endfor %}
</thead>
<tbody>
{%- for row in rows %}
{%- if row.starts_panel and not loop.first %}</tbody><tbody>{% endif %}
{%- if row.starts_panel and row.panel %}
<tr class="panel"><th class="stub" colspan="{{ row.stub|length + row.entries|length }}">{{ row.panel }}</th></tr>
{%- endif %}
<tr{% if row.starts_block %} class="block"{% endif %}>
{%- for text in row.stub %}<th class="stub">{{ text }}</th>{% endfor %}
{%- for entry in row.entries %}{% set column = table.alignment[loop.index0] %}
{%- if entry -%}
<td title="{{ entry.detail }}"{% if "*" in entry.marks and table.simulated %} class="off"{% endif %}>{{ entry.text }}
{%- if entry.marks %}<sup>{{ entry.marks }}</sup>{% endif %}{{ column.spaces(entry.number) }}
{%- if column.aside_length and entry.is_aligned -%}
<small style="width: {{ column.aside_length - 1 }}ch; padding-left: {{ column.most_marks }}ch">{{ entry.aside }}</small>
{%- endif -%}
</td>
{%- else %}<td></td>{% endif %}
{%- endfor %}</tr>
{%- endfor %}
</tbody>
</table>
<p>{% if left_out %}{{ left_out }} more rows are not shown. {% endif %}{{ table.footnote }}</p></div>
"""
_LISTING = """\
{% set style = "text-align: left; padding: 0.15em 0.5em" -%}
<table><thead><tr>{% for text in header %}<th style="{{ style }}">{{ text }}</th>{% endfor %}</tr></thead><tbody>
{% for row in rows %}<tr>{% for text in row %}<td style="{{ style }}">{{ text }}</td>{% endfor %}</tr>
{% endfor %}</tbody></table>
"""


class Html(str):
    """HTML that a template takes as it is, and that a notebook shows."""

    def __html__(self) -> str:
        return str(self)

    _repr_html_ = __html__


def table_as_html(table: "Table", caption: bool, most_rows: int | None) -> Html:
    """Return a table, or its first rows, with its footnote and perhaps its caption."""
    rows = table.body[:most_rows]
    return Html(
        _template(_TABLE).render(
            table=table, rows=rows, caption=caption, left_out=len(table.body) - len(rows)
        )
    )


def listing_as_html(header: Sequence[str], rows: Sequence[Sequence[str]]) -> Html:
    """Return plain rows of text, in the style of the page that shows them."""
    return Html(_template(_LISTING).render(header=header, rows=rows))


@cache
def _template(source: str) -> Template:
    return Environment(autoescape=True, undefined=StrictUndefined).from_string(source)
