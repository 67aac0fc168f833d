// Package frameworks runs real libraries: gin, echo and chi around the middleware, with the
// manual's recipes, and GORM, sqlx, pgx and TypeORM on a table that idemesh adopts.
package frameworks
