{{/* Only for a table without a state, in which every row counts as a result. */ -}}

-- Looks for a sign that a row can be a mere claim: a later transaction fills it in, or its own region
-- changes or deletes it within ten minutes. From then on merges hold every duplicate.
CREATE OR REPLACE FUNCTION idemesh.watch_for_claim(old anyelement, new anyelement, operation text, clock bigint) RETURNS void
LANGUAGE plpgsql {{template "settings"}} AS $idemesh$
DECLARE
    recent boolean := old.idemesh_origin = {{.Region}} AND old.idemesh_born > clock - 600000000 AND old.idemesh_expiry > clock;
BEGIN
    IF old.idemesh_born >= date_part('epoch', now()) * 1000000 THEN
        RETURN;
    ELSIF operation = 'DELETE' THEN
        IF recent THEN
            PERFORM idemesh.note_claims({{.Released}});
        END IF;
        RETURN;
    END IF;
    {{- if .StatusCode}}
    -- A 202 is an answer, and is meant to be replaced.
    recent := recent AND coalesce(idemesh.row_json(old) ->> {{.StatusCode}}, '') NOT LIKE '202%';
    {{- end}}
    PERFORM FROM jsonb_each_text(idemesh.row_json(old)) was JOIN jsonb_each_text(idemesh.row_json(new)) becomes USING (key)
    WHERE CASE WHEN coalesce(was.value, '') = ANY ({{.EmptyValues}}) THEN becomes.value <> ALL ({{.EmptyValues}})
               ELSE recent AND (becomes.value IS NULL OR becomes.value <> was.value AND key <> ALL ({{.Bookkeeping}})) END
        {{- if .Local}} AND key <> ALL ({{.Local}}){{end}};
    IF FOUND THEN
        PERFORM idemesh.note_claims({{.FilledIn}});
    END IF;
END $idemesh$;
