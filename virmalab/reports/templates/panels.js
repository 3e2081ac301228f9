for (const [id, charts] of Object.entries(data.panels)) if (charts.length) showCharts(byId(id), charts);
