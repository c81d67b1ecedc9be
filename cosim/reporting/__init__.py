"""The HTML report: `page` fills the template, `charts` makes its figures."""
