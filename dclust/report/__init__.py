"""The report and its plots. It is handed plain records and knows no method, so any method can use it."""
