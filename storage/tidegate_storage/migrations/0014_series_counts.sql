-- What the chunks that have left `series_chunks` came to, so that `series_days` can still be rebuilt.
CREATE TABLE series_counts (
    organization_id text NOT NULL,
    day date NOT NULL,
    project_id text NOT NULL,
    tariff bigint NOT NULL,
    series bigint NOT NULL,
    PRIMARY KEY (organization_id, day, project_id, tariff)
);

INSERT INTO series_counts
SELECT organization_id, day, project_id, tariff, series FROM series_days d
WHERE NOT EXISTS (
    SELECT FROM series_chunks c
    WHERE (c.organization_id, c.day, c.project_id) = (d.organization_id, d.day, d.project_id));
