"""A FastAPI route that only validates a packet: PORT."""

import sys

import uvicorn
from fastapi import FastAPI
from pydantic import BaseModel, Field

app = FastAPI()


class Packet(BaseModel):
    weight: float = Field(gt=0)
    deadline: int = Field(ge=0)


@app.post("/v1/packets", status_code=202)
async def post(packet: Packet):
    return {"accepted": 1}


uvicorn.run(app, host="127.0.0.1", port=int(sys.argv[1]), access_log=False, log_level="warning")
