package migrations

var TriggerFunctions = triggerFunctions
