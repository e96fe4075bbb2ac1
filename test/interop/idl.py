# Drives a server with Open vSwitch's Python IDL: python3 idl.py SCHEMA ADDRESS METHOD
import faulthandler
import json
import sys

import ovs.db.idl
import ovs.poller

faulthandler.dump_traceback_later(60, exit=True)
schema, address, method = sys.argv[1:]


def connect():
    helper = ovs.db.idl.SchemaHelper(schema)
    helper.register_all()
    return ovs.db.idl.Idl(address, helper)


def until(idl, holds):
    idl.run()
    while not holds():
        poller = ovs.poller.Poller()
        idl.wait(poller)
        poller.timer_wait(50)
        poller.block()
        idl.run()


def names(idl):
    return sorted(row.name for row in idl.tables["Item"].rows.values())


def commit(idl, change):
    transaction = ovs.db.idl.Transaction(idl)
    change(transaction)
    return transaction.commit_block()


def fill(transaction):
    for name in ("a", "é"):
        part = transaction.insert(writer.tables["Part"])
        part.name = name
        item = transaction.insert(writer.tables["Item"])
        item.name, item.n, item.parts, item.options = name, 2**63 - 1, [part], {"k": "v"}


def edit(_):
    for item in writer.tables["Item"].rows.values():
        item.verify("options")
        item.addvalue("words", "w")
        item.setkey("options", "k2", "v2")


writer, reader = connect(), connect()
if method == "monitor":
    # What the IDL falls back to when a server knows nothing newer.
    send = reader._Idl__send_monitor_request

    def send_plain(*_):
        reader.state = reader.IDL_S_DATA_MONITOR_REQUESTED
        send()

    reader._Idl__send_monitor_request = send_plain
until(writer, lambda: writer.state == writer.IDL_S_MONITORING)
until(reader, lambda: reader.state == reader.IDL_S_MONITORING)
writer.set_lock("writer")
until(writer, lambda: writer.has_lock)
report = [commit(writer, fill), commit(writer, edit)]
until(reader, lambda: len(names(reader)) == 2 and all(row.words for row in reader.tables["Item"].rows.values()))
report.append([[row.n, row.words, row.options, len(row.parts)] for row in reader.tables["Item"].rows.values()])
if method != "monitor":
    reader.cond_change("Item", [["name", "==", "é"]])
    until(reader, lambda: len(names(reader)) == 1)
report.append(names(reader))
print(json.dumps(report))
